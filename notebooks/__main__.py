"""Rerun the notebooks in place, and copy their tables and first pictures into the manual."""

import argparse
import base64
import io
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

from benchmarks.page import filled

FOLDER = Path(__file__).resolve().parent
PAGE = FOLDER.parent / "docs" / "reproduction.md"


def execute(notebook: nbformat.NotebookNode) -> nbformat.NotebookNode:
    """Give a notebook fresh outputs. Standard error is dropped: it can name paths."""
    NotebookClient(
        notebook, record_timing=False, resources={"metadata": {"path": FOLDER}}
    ).execute()
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return notebook


def with_tables(page: str, notebook: nbformat.NotebookNode) -> str:
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if name := output.get("metadata", {}).get("table"):
            page = filled(page, name, output.data["text/markdown"])
    return page


def _save_thumbnail(notebook: nbformat.NotebookNode, path: Path) -> None:
    shown = (
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    )
    first = next(data["image/png"] for data in shown if "image/png" in data)
    image = Image.open(io.BytesIO(base64.b64decode(first))).convert("RGB")
    image.thumbnail((480, 300))
    image.quantize(128).save(path)


def main() -> None:
    parser = argparse.ArgumentParser("python -m notebooks", description=__doc__)
    parser.add_argument("starts", nargs="*", default=[""], help="how their names start")
    for start in parser.parse_args().starts:
        for path in sorted(FOLDER.glob(f"{start}*.ipynb")):
            print(path.name, flush=True)
            notebook = execute(nbformat.read(path, as_version=4))
            nbformat.write(notebook, path)
            PAGE.write_text(with_tables(PAGE.read_text("utf-8"), notebook), "utf-8")
            if not path.name[0].isdigit():
                _save_thumbnail(notebook, PAGE.parent / "images" / f"gallery-{path.stem}.png")


if __name__ == "__main__":
    main()
