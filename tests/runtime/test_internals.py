"""Numba may drop a private name. That costs a convenience, or gives a clear error."""

import re
from pathlib import Path

import pytest

import bssmf
import bssmf_kernels
from tests.processes import output

# Only our own imports find the names missing, since Numba still needs them itself.
WITHOUT = """
import importlib, json, sys, numba
def import_module(name, package=None, real=importlib.import_module):
    if name in sys.argv[1:]:
        raise ImportError(name)
    return real(name, package)
importlib.import_module = import_module
try:
    import bssmf
    from bssmf_kernels import sparse, layout
    from bssmf_kernels.runtime import internals, threads
except ImportError as error:
    sys.exit(print(json.dumps(str(error))))
import numpy as np
threads.HANDOVER = 1
lines = layout.Lines(np.arange(4), np.arange(3, dtype="i4"), np.arange(3.0), np.empty(0))
with threads.allow(2), internals.on_first_compile(print):
    print(json.dumps(sparse.product(lines, layout.pad(np.ones((3, 1))))[:, 0].tolist()))
"""


def test_a_kernel_runs_without_any_of_the_names_that_have_a_fallback(tmp_path):
    gone = [f"numba.core.{name}" for name in ("caching", "compiler_lock", "event", "options")]
    assert output("-c", WITHOUT, *gone, "numba.core.codegen", NUMBA_CACHE_DIR=tmp_path) == [0, 1, 2]


def test_a_name_without_a_fallback_is_reported_with_the_remedy():
    message = output("-c", WITHOUT, "numba.core.typing.templates")
    assert re.search("needs numba.core.typing.templates.signature.*earlier Numba", message)


@pytest.mark.parametrize("package", [bssmf, bssmf_kernels])
def test_one_module_has_all_the_private_names(package):
    private = re.compile(r"numba\.(core|np)\b|\._getvalue|\._cache\b|_nrt|\b_\w*num_threads|dynlib")
    files = Path(package.__file__).parent.rglob("*.py")
    assert {file.name for file in files if private.search(file.read_text("utf-8"))} <= {
        "internals.py"
    }
