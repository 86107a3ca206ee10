import shutil
import subprocess
from pathlib import Path

import pytest


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize(("system", "folder"), [("Windows_NT", "Scripts"), ("", "bin")])
def test_programs_are_run_from_where_venv_puts_them(system, folder):
    command = ["make", "--dry-run", "--always-make", f"OS={system}", "demo", "test", "lint"]
    words = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True).split()
    programs = [word.split("/") for word in words if word.startswith(".venv-")]
    assert {parts[1] for parts in programs if len(parts) == 3} == {folder}
