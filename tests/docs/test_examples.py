import re
from pathlib import Path

import matplotlib.pyplot as plt
import pooch
import pytest

from bssmf import datasets

ROOT = Path(__file__).resolve().parents[2]
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
EXAMPLES = {
    page.relative_to(ROOT).as_posix(): blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := PYTHON_BLOCK.findall(page.read_text(encoding="utf-8")))
}


def needs_data(block):
    return bool(re.search(r"load_(movielens|mnist|samson)|BSSMF_DATA", block))


def names_defined_by(page, *, with_data):
    """Run a page's examples in order, and return the names that they leave."""
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(EXAMPLES[page], start=1):
        if with_data or not needs_data(block):
            exec(compile(block, f"{page}, example {number}", "exec"), namespace)
    plt.close("all")
    return namespace.keys() - {"__builtins__", "__name__"}


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", EXAMPLES)
def test_the_first_example_of_a_page_and_all_that_name_no_data_set_run_without_data(page):
    assert not needs_data(EXAMPLES[page][0])
    assert names_defined_by(page, with_data=False)


@pytest.mark.usefixtures("data_folder")
@pytest.mark.parametrize("page", [p for p in EXAMPLES if any(map(needs_data, EXAMPLES[p]))])
def test_all_the_examples_of_a_page_run_with_the_real_data(page):
    assert names_defined_by(page, with_data=True)


def test_without_the_data_fixture_a_data_set_is_neither_found_nor_downloaded(monkeypatch):
    downloads = []
    monkeypatch.setattr(pooch, "retrieve", lambda url, *_, **__: downloads.append(url))
    with pytest.raises(OSError, match="needs the data_folder fixture"):
        datasets.load_movielens("ml-100k")
    assert not downloads
