"""Numba's cache may be missing, full or damaged. That may cost time, and nothing else."""

import shutil
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from llvmlite import binding
from scipy import sparse

import bssmf_kernels
from bssmf import bssmf
from bssmf_kernels.runtime import compiler
from tests.processes import output

FIT = """
import json, bssmf, bssmf_kernels.gradient as gradient, scipy.sparse
X = scipy.sparse.csr_array([[1, 5, 3], [5, 1, 2], [2, 4, 4]])
model = bssmf.bssmf(X, 2, solver="titan", random_state=0)
print(json.dumps([model.loss, gradient.__file__, gradient._step.serial.stats.cache_path]))
"""


def test_a_fit_needs_no_writable_folder(tmp_path):
    # Root ignores permissions, but nobody can make a folder where a file is.
    installed, home = tmp_path / "bssmf_kernels", tmp_path / "home"
    shutil.copytree(
        Path(bssmf_kernels.__file__).parent, installed, ignore=shutil.ignore_patterns("__pycache__")
    )
    (installed / "__pycache__").touch()
    home.touch()
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}){FIT}"
    found = output("-c", code, HOME=home, XDG_CACHE_HOME=None, NUMBA_CACHE_DIR=None)
    X = sparse.csr_array([[1, 5, 3], [5, 1, 2], [2, 4, 4]])
    expected = bssmf(X, 2, solver="titan", random_state=0).loss
    assert found == [expected, str(installed / "gradient.py"), None]


def double(x):
    return 2 * x


@pytest.fixture
def build(tmp_path, monkeypatch):
    """Compile `double` as a new process would, with its cache in `tmp_path`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return lambda: compiler._cached(numba.njit(double), "serial")


def is_cached(function):
    return function(2) == 4 and bool(function.stats.cache_hits)


@pytest.mark.skipif(sys.platform == "win32", reason="sets a POSIX limit")
def test_a_full_disk_only_leaves_the_code_unsaved(build):
    import resource

    function, limits = build(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        found = function(2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert found == 4
    assert [is_cached(build()), is_cached(build())] == [False, True]


def test_the_folder_may_become_unusable_after_the_import(build):
    function = build()
    folder = Path(function.stats.cache_path)
    folder.rmdir()
    folder.touch()
    assert function(2) == 4


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_truncated_file_is_replaced(build, tmp_path, suffix, kept):
    build()(2)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:kept])
    assert [is_cached(build()), is_cached(build())] == [False, True]


def test_code_that_was_filed_under_another_signature_is_not_run(build, tmp_path):
    function = build()
    function(2), function(np.float64(0.25))
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    shutil.copy(for_integers, for_floats)
    assert build()(np.float64(0.25)) == 0.5


@pytest.mark.parametrize(
    ("owner", "name", "other"),
    [
        (numba, "__version__", "0.1.0"),
        (numba.config, "CPU_NAME", "another"),
        (numba.config, "CPU_FEATURES", "+another"),
        (numba.config, "ENABLE_AVX", not numba.config.ENABLE_AVX),
        (binding, "get_host_cpu_name", lambda: "another"),
        (binding, "get_host_cpu_features", lambda: binding.FeatureMap(another=True)),
    ],
    ids=["version", "set name", "set features", "AVX", "host's name", "host's features"],
)
def test_another_cpu_or_numba_shares_no_file(build, tmp_path, monkeypatch, owner, name, other):
    """With a shared name, a write that fails leaves the other's code under our index."""

    def files(folder, build_id):
        monkeypatch.setattr(numba.config, "CACHE_DIR", str(folder))
        monkeypatch.setattr(compiler, "_BUILD", build_id)
        build()(2)
        return {file.name for file in folder.rglob("*.nb?")}

    with monkeypatch.context() as patch:
        patch.setattr(numba.config, "CPU_NAME", None)
        patch.setattr(numba.config, "CPU_FEATURES", None)
        ours = compiler._build_id()
        patch.setattr(owner, name, other)
        theirs = compiler._build_id()
    assert len(files(tmp_path / "ours", ours) | files(tmp_path / "theirs", theirs)) == 4
