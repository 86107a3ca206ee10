"""Unsound files that crash or mislead the libraries under the readers."""

import io
import struct

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from bssmf import read
from bssmf._files.titles import read_titles

DENSE = b"%%MatrixMarket matrix array real "
SPARSE = b"%%MatrixMarket matrix coordinate real general\n"


def saved(write, *arguments, **options):
    stream = io.BytesIO()
    write(stream, *arguments, **options)
    return stream.getvalue()


def sparse_npz(**changes):
    parts = {"format": "csr", "shape": [2, 2], "data": [1.0], "indices": [0], "indptr": [0, 1, 1]}
    return saved(np.savez, **parts | changes)


@pytest.fixture
def file(tmp_path):
    def written(content):
        (tmp_path / "input").write_bytes(content)
        return tmp_path / "input"

    return written


UNSOUND = [
    (DENSE + b"symmetric\n2 30\n" + b"1\n" * 59, "cannot be 2 x 30"),
    (DENSE + b"symmetric\n2 2\n1\n", "promises 3 values"),
    (DENSE + b"skew-symmetric\n1 1\n" + b"1\n" * 99, "promises 0 values"),
    (DENSE + b"general\n0 2\n1\n", "no real numbers"),
    (DENSE + b"general\n2 1\n1\0\n2\n", "not text"),
    (DENSE + b"general\n2 1\n1 3\n2 4\n", "line 3: '1 3' is not one number"),
    (DENSE + b"general\n4294967296 4294967296\n1\n", "memory"),
    (SPARSE + b"% remark\n2 2 2\n1 1 1\n1 2 4,5\n", "line 5: '1 2 4,5'"),
    (SPARSE + b"2 2 1\n1 1.5 2\n", "line 3: '1 1.5 2'"),
    (SPARSE + b"2 2 2\n1 2 1\n1 2 2\n", r"more than once, such as \(0, 1\)"),
    (saved(np.save, np.eye(2)) * 2, "goes on after the array"),
    (saved(np.savez, coords=[[0], [1]], data=[1], shape=[2, 2], fill_value=7), "fill value"),
    (sparse_npz(indices=[10**8]), "malformed CSR"),
    (sparse_npz(format="bsr", data=[[[1.0]]], indices=[10**8]), "malformed BSR"),
    (sparse_npz(indices=[0.7]), "not whole numbers"),
    (sparse_npz(format="eye"), "no sparse format 'eye'"),
    (b"\x93NUMPY\2\0\xff\xff\xff\xff{}", "no npy header"),
    (b"\x93NUMPY\1\7\xff\xff\xff\xff{}", "no npy header"),
    (struct.pack(">HBB3I", 0, 8, 3, 0, 2**32 - 1, 2**32 - 1), "memory"),
]


@pytest.mark.parametrize(("content", "cause"), UNSOUND, ids=[cause for _, cause in UNSOUND])
def test_an_unsound_array_is_refused_with_its_name_and_cause(file, content, cause):
    with pytest.raises(ValueError, match=f"input[:,] .*{cause}"):
        read(file(content))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (DENSE + b"general\n1 2\n1\n2 ", [[1, 2]]),
        (DENSE + b"general\r\n\r\n1 2\r\n 1.5D+02\r\n\r\nNaN\r\n", [[150, np.nan]]),
        (DENSE + b"symmetric\n2 2\n1\n2\n3\n", [[1, 2], [2, 3]]),
        (DENSE + b"skew-symmetric\n2 2\n2\n", [[0, -2], [2, 0]]),
        (SPARSE + b"1 2 1\n1 2 4 881250949\n", [[0, 4]]),
        (SPARSE.replace(b"real", b"integer") + b"1 2 1\n1 2 4.5\n", [[0, 4.5]]),
        (SPARSE.replace(b"real", b"pattern") + b"1 2 1\n1 2\n", [[0, 1]]),
        (saved(np.savez, coords=[[0], [1]], data=[4], shape=[1, 2], fill_value=0), [[0, 4]]),
        (saved(np.save, np.ones((1, 2))).replace(b"(1, 2), }  ", b"(1L, 2L), }"), [[1, 1]]),
    ],
)
def test_an_odd_array_is_read_in_full_and_without_a_warning(file, content, expected):
    matrix = read(file(content), samples="columns").matrix
    assert_array_equal(matrix.toarray() if sparse.issparse(matrix) else matrix, expected)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
def test_every_format_that_scipy_saves_is_put_together_again(file, form):
    X = np.array([[1.0, 0, 2], [0, 3, 4]])
    content = saved(sparse.save_npz, sparse.coo_array(X).asformat(form))
    assert_array_equal(read(file(content)).matrix.toarray(), X.T)


@pytest.mark.parametrize(
    "content",
    [b"name,a\nx,1e308\ny,1e308\nTotal,1\n", b"-1e308,1e308\n1,2\n1,2\n"],
)
def test_the_largest_numbers_are_read_without_a_warning(file, content):
    matrix = read(file(content)).matrix
    assert (matrix.shape[1], matrix.max()) == (3, 1e308)


@pytest.mark.parametrize("delimiter", ["\n", "\r", "\udcff"], ids=ascii)
def test_an_impossible_delimiter_is_refused(file, delimiter):
    with pytest.raises(ValueError, match=r"input: .*--delimiter"):
        read(file(b"a,b\n1,2\n"), delimiter=delimiter)


def test_titles_that_are_only_a_header_are_refused_by_name(file):
    with pytest.raises(ValueError, match="input: there is a header but no data"):
        read_titles(file(b"id,title\n"))
