"""Rerun the notebooks in place, and copy their tables into docs/reproduction.md."""

import argparse
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from benchmarks.page import filled

FOLDER = Path(__file__).resolve().parents[1]
PAGE = FOLDER.parent / "docs" / "reproduction.md"


def execute(path: Path) -> nbformat.NotebookNode:
    """Return a notebook with fresh outputs. Standard error is dropped: it can name paths."""
    notebook = nbformat.read(path, as_version=4)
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


def main() -> None:
    parser = argparse.ArgumentParser("python -m notebooks.paper", description=__doc__)
    parser.add_argument("starts", nargs="*", default=list("123456"), help="how their names start")
    for start in parser.parse_args().starts:
        for path in FOLDER.glob(f"{start}*.ipynb"):
            print(path.name, flush=True)
            notebook = execute(path)
            nbformat.write(notebook, path)
            PAGE.write_text(with_tables(PAGE.read_text("utf-8"), notebook), "utf-8")


if __name__ == "__main__":
    main()
