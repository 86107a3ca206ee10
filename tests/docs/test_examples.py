import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[2]
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
EXAMPLES = {
    page.relative_to(ROOT).as_posix(): blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := PYTHON_BLOCK.findall(page.read_text(encoding="utf-8")))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_the_examples_of_a_page_run_in_order(page, request, tmp_path, monkeypatch):
    if any(re.search("load_movielens|load_mnist", block) for block in EXAMPLES[page]):
        request.getfixturevalue("data_folder")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for number, block in enumerate(EXAMPLES[page], start=1):
        exec(compile(block, f"{page}, example {number}", "exec"), namespace)
    assert namespace.keys() - {"__builtins__"}


@pytest.mark.parametrize("name", ["quick_start", "movielens"])
def test_a_notebook_runs_and_draws_its_pictures(name, request, tmp_path, monkeypatch):
    if name == "movielens":
        request.getfixturevalue("data_folder")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 3
