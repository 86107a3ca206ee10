import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
EXAMPLES = {
    page.relative_to(ROOT).as_posix(): blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := PYTHON_BLOCK.findall(page.read_text(encoding="utf-8")))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_the_examples_of_a_page_run_in_order(page, request, tmp_path, monkeypatch):
    if any(re.search("load_movielens|load_mnist|BSSMF_DATA", block) for block in EXAMPLES[page]):
        request.getfixturevalue("data_folder")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(EXAMPLES[page], start=1):
        exec(compile(block, f"{page}, example {number}", "exec"), namespace)
    assert namespace.keys() - {"__builtins__", "__name__"}
