import gzip
import io
import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse

from bssmf import read
from bssmf._files import unpack

pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning")

X = np.array([[1.5, 0, 3], [0, 5, 6]])


def saved(variables, **options):
    scipy.io.savemat(stream := io.BytesIO(), variables, **options)
    return stream.getvalue()


def element(kind, content):
    return struct.pack("=2I", kind, len(content)) + content + bytes(-len(content) % 8)


def saved_as_hdf5(variables):
    """Lay the variables out as version 7.3 does. Each is a class and a value."""
    with h5py.File(stream := io.BytesIO(), "w", userblock_size=512) as file:
        file.create_group("#refs#")
        for name, (matlab_class, value) in variables.items():
            if sparse.issparse(value):
                node = file.create_group(name)
                node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                node["data"] = value.data
                node["ir"], node["jc"] = value.indices.astype("u8"), value.indptr.astype("u8")
            else:
                node = file.create_dataset(name, data=value.T)
            node.attrs["MATLAB_class"] = np.bytes_(matlab_class)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + stream.getvalue()[128:]


@pytest.fixture
def reading(tmp_path):
    def written_and_read(content, **hints):
        (tmp_path / "file").write_bytes(content)
        matrix = read(tmp_path / "file", **{"samples": "columns"} | hints).matrix
        return matrix.toarray() if sparse.issparse(matrix) and matrix.shape[0] < 99 else matrix

    return written_and_read


@pytest.mark.parametrize("compressed", [False, True])
def test_strings_objects_cells_and_records_beside_the_matrix_are_passed_over(reading, compressed):
    others = {"text": ["ab", "cd"], "cell": np.eye(2, dtype=object), "record": {"Y": X}}
    content = saved(others | {"spectra": X}, do_compression=compressed)
    # An object has class 17 and no dimensions. SciPy cannot write one.
    names = b"".join(element(1, word) for word in (b"title", b"MCOS", b"string"))
    reference = saved({"r": np.ones((6, 1), "u4")})[128:]
    string = element(14, element(6, struct.pack("=2I", 17, 0)) + names + reference)
    if compressed:
        string = struct.pack("=2I", 15, len(packed := zlib.compress(string))) + packed
    assert_array_equal(reading(content[:128] + 2 * string + content[128:]), X)


@pytest.mark.parametrize("matrix", [X, X.astype("f4"), (2 * X).astype("u1"), sparse.csc_array(X)])
def test_version_4_is_read(reading, matrix):
    expected = matrix.toarray() if sparse.issparse(matrix) else matrix
    for others in {}, {"title": ["ab", "cd"]}:
        assert_array_equal(reading(saved(others | {"X": matrix}, format="4")), expected)


def test_big_endian_version_4_is_not_taken_for_idx(reading):
    content = struct.pack(">5I2s", 1000, 2, 3, 0, 2, b"X") + X.astype(">f8").tobytes("F")
    assert_array_equal(reading(content), X)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("matrix", [X, sparse.csc_array(X)])
def test_version_7_3_is_read(reading, matrix, pack):
    others = {"text": ("char", np.ones((2, 2), "u2")), "s": ("string", np.ones((6, 2), "u4"))}
    assert_array_equal(reading(pack(saved_as_hdf5(others | {"X": ("double", matrix)}))), X)


def test_a_cube_of_version_7_3_has_matlabs_axes(reading):
    cube = np.arange(24.0).reshape(2, 3, 4)
    content = saved_as_hdf5({"X": ("double", X), "cube": ("double", cube)})
    assert_array_equal(reading(content, variable="cube", samples="pixels")[:, 1], cube[0, 1])


def test_version_7_3_names_its_extra(reading, monkeypatch):
    monkeypatch.setattr(unpack, "find_spec", lambda _: None)
    with pytest.raises(ModuleNotFoundError, match="'hdf5' extra"):
        reading(saved_as_hdf5({"X": ("double", X)}))


def test_a_sparse_logical_is_measured_by_its_entries(reading, monkeypatch):
    monkeypatch.setattr(unpack, "size_limit", lambda: 10**6)
    links = sparse.eye_array(5000, 6000, dtype=bool, format="csc")
    assert (reading(saved({"links": links})) != links).nnz == 0
    with pytest.raises(ValueError, match="more than 1,000,000 bytes"):
        reading(saved({"dense": np.eye(1000, dtype=bool)}, do_compression=True))


def test_a_matrix_inside_a_record_is_asked_for(reading):
    with pytest.raises(ValueError, match="variable of its own"):
        reading(saved({"record": {"X": X}}))


@pytest.mark.parametrize("word", ["Matlab skill", "MATLAB 7.3"])
def test_a_table_may_start_with_the_word(reading, word):
    assert_array_equal(reading(f"{word},R\n1.5,2\n3,4\n".encode()), [[1.5, 2], [3, 4]])
