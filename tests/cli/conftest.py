from types import SimpleNamespace

import pytest

from bssmf._cli import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run `bssmf` in an empty folder, and return its status and what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run
