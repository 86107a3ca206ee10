from tests.processes import output

COMPILES = """
import contextlib, json, sys
from bssmf._cli import main
from bssmf_kernels.runtime.internals import on_first_compile
compiled = []
with on_first_compile(lambda: compiled.append(1)), contextlib.redirect_stdout(sys.stderr):
    status = main(sys.argv[1:])
print(json.dumps([status, bool(compiled)]))
"""


def test_after_a_warmup_a_fit_compiles_nothing(tmp_path, data_folder):
    fit = "fit", data_folder / "hapmap3/hapmap3.bed", "-r3"
    assert output("-c", COMPILES, "warmup", "genotypes", "-r", 3, NUMBA_CACHE_DIR=tmp_path)[0] == 0
    assert any(tmp_path.rglob("*.nbc"))
    assert output("-c", COMPILES, *fit, NUMBA_CACHE_DIR=tmp_path) == [0, False]


def test_an_unknown_job_is_refused(command):
    assert "Choose from ratings" in command("warmup", "films").err
