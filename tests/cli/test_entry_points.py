import subprocess
import sys


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=False)


def test_the_module_runs_as_the_command_and_passes_on_its_status():
    result = python("-m", "bssmf", "fit", "absent.csv", "-r", "2")
    assert result.returncode == 1
    assert result.stderr.startswith("bssmf: error: absent.csv")


def test_importing_the_package_and_the_command_loads_no_heavy_library():
    loaded = set(python("-c", "import sys, bssmf._cli; print(*sys.modules)").stdout.split())
    assert "bssmf" in loaded
    assert not loaded & {"pandas", "sklearn", "matplotlib", "dask", "pooch"}


def test_help_shows_examples(command):
    result = command("fit", "--help")
    assert result.status == 0
    assert "bssmf fit ml-1m/ratings.dat" in result.out
