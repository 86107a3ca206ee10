import struct
import tempfile

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse

from bssmf import read
from bssmf._data.base import is_mapped
from bssmf._files import codes
from bssmf._files.contents import Hints
from bssmf._files.detect import read_file
from tests.fits import default_bounds

pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning")

CODED = np.array([[1, 99, 3], [-1, 5, 0]])
BLANKED = np.array([[1, np.nan, 3], [np.nan, 5, 0]])
CUBE = np.arange(1.0, 25).reshape(2, 3, 4)
MARKET = "%%MatrixMarket matrix coordinate real general\n% é\n2 3 2\n1 1 4.5\n2 3 1234\n"


def write_idx(file, X):
    code = {"int16": 0x0B, "float32": 0x0D}[X.dtype.name]
    file.write(struct.pack(f">HBB{X.ndim}I", 0, code, X.ndim, *X.shape))
    file.write(X.astype(X.dtype.newbyteorder(">")).tobytes())


DENSE = {
    "npy": np.save,
    "npz": np.savez,
    "mat": lambda file, X: scipy.io.savemat(file, {"X": X}),
    "idx": write_idx,
    "mtx": scipy.io.mmwrite,
}
SPARSE = {
    "npz": lambda file, X: sparse.save_npz(file, sparse.csr_array(X)),
    "mtx": lambda file, X: scipy.io.mmwrite(file, sparse.coo_array(X)),
    "mat": lambda file, X: scipy.io.savemat(file, {"X": sparse.csc_array(X)}),
}


@pytest.fixture
def reading(tmp_path):
    def written_and_read(write, X, **hints):
        with (tmp_path / "file").open("wb") as file:
            write(file, X)
        return read_file(tmp_path / "file", Hints(**hints))

    return written_and_read


@pytest.mark.parametrize("dtype", ["i2", "f4"])
@pytest.mark.parametrize("kind", DENSE)
def test_codes_become_nan_and_are_counted(reading, kind, dtype):
    contents = reading(DENSE[kind], CODED.astype(dtype), missing=["99", -1, "refused"])
    assert_array_equal(contents.data.matrix, BLANKED.T)
    assert "2 value(s) of 99, -1, refused read as missing" in contents.description
    assert default_bounds(contents) == ((0, 5) if kind == "idx" else (None, None))


@pytest.mark.parametrize("kind", ["npy", "mat", "idx"])
def test_a_code_is_found_as_float32_rounded_it(reading, kind):
    X = np.float32([[-9999.9, 1], [-9999.8, 2]])
    matrix = reading(DENSE[kind], X, missing=-9999.9).data.matrix
    assert_array_equal(np.isnan(matrix), [[True, False], [False, False]])
    assert matrix.dtype == np.float32


@pytest.mark.parametrize(
    ("dtype", "value", "code"),
    [("u1", 255, -1), ("i2", 9, 9.5), ("f4", 0, 1e-60), ("f2", np.inf, 1e9)],
)
def test_a_code_that_the_type_cannot_hold_matches_nothing(reading, dtype, value, code):
    X = np.array([[value, 1], [2, 3]], dtype)
    contents = reading(np.save, X, missing=code)
    assert_array_equal(contents.data.matrix, X.T, strict=True)
    assert "0 value(s)" in contents.description


def test_a_file_of_only_codes_is_refused(reading):
    with pytest.raises(ValueError, match="Check --missing"):
        reading(np.save, np.full((2, 2), 9), missing=9)


@pytest.mark.parametrize("samples", ["rows", "columns"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["i2", ">f4"])
def test_a_mapped_file_with_codes_stays_on_the_disk_unchanged(
    reading, tmp_path, monkeypatch, dtype, order, samples
):
    monkeypatch.setattr(codes, "_BLOCK_ENTRIES", 4)
    X = CODED.astype(dtype, order)
    matrix = reading(np.save, X, missing=[99, -1], mapped_above=0, samples=samples).data.matrix
    assert is_mapped(matrix)
    assert_array_equal(matrix, BLANKED.T if samples == "rows" else BLANKED)
    assert_array_equal(np.load(tmp_path / "file"), CODED)


def test_a_temporary_copy_that_cannot_be_written_names_the_way_out(reading, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(ValueError, match="TMPDIR"):
        reading(np.save, CODED, missing=99, mapped_above=0)


@pytest.mark.parametrize(
    ("unstored", "low", "word"),
    [(None, 1, "missing"), ("missing", 1, "missing"), ("zero", 0, "zeros")],
)
@pytest.mark.parametrize("kind", SPARSE)
def test_a_sparse_files_codes_are_stored_nan_outside_its_bounds(reading, kind, unstored, low, word):
    contents = reading(SPARSE[kind], CODED, missing=[99, -1], unstored=unstored)
    assert_array_equal(contents.data.matrix.toarray(), BLANKED.T)
    assert (contents.data.unstored, default_bounds(contents)) == (unstored, (low, 5))
    assert (f"unstored entries are {word}" in contents.description) == bool(unstored)


def test_unstored_zeros_widen_negative_bounds_and_cannot_be_a_code(reading):
    assert default_bounds(reading(SPARSE["npz"], np.tril(-CUBE[0]), unstored="zero")) == (-11, 0)
    with pytest.raises(ValueError, match="Leave out one"):
        reading(SPARSE["npz"], CODED, unstored="zero", missing=0)


def test_unstored_leaves_a_dense_file_as_it_is(reading):
    contents = reading(np.save, CUBE, unstored="zero")
    assert (contents.data.unstored, default_bounds(contents)) == (None, (1, 24))
    assert "no effect" in contents.description


@pytest.mark.parametrize("kind", ["npy", "npz", "mat", "idx"])
def test_a_cubes_pixels_are_the_samples_row_by_row(reading, kind):
    contents = reading(DENSE[kind], CUBE.astype("f4"), samples="pixels", missing=24)
    spectra = np.column_stack([CUBE[row, column] for row in range(2) for column in range(3)])
    assert_array_equal(contents.data.matrix, np.where(spectra == 24, np.nan, spectra))
    assert (contents.data.scene_shape, contents.image_shape) == ((2, 3), None)
    assert default_bounds(contents) == (1, 23)


def test_a_stack_of_images_mentions_the_other_reading(reading):
    assert "--samples pixels" in reading(np.save, CUBE).description


@pytest.mark.parametrize(
    ("write", "X"),
    [(np.save, CODED), (np.save, CUBE[None]), (SPARSE["npz"], CODED)],
)
def test_only_a_cube_has_pixels(reading, write, X):
    with pytest.raises(ValueError, match="is for a cube"):
        reading(write, X, samples="pixels")


@pytest.mark.parametrize(
    "content",
    [
        *(MARKET.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        MARKET.replace("\n", "\r").encode(),
        MARKET.lower().encode(),
        MARKET[1:].encode(),
        f"\n\n {MARKET}".encode(),
    ],
)
def test_matrix_market_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    assert_array_equal(read(tmp_path / "file").matrix.toarray(), [[4.5, 0], [0, 0], [0, 1234]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"\x1b[32m{MARKET}", "text before"),
        (f"Export\n{MARKET}", "text before"),
        ("\n" + MARKET.replace("1234", "1 234"), "line 6: '2 3 1 234'"),
        ("%%MatrixMarket matrix array real skew-symmetric\n2 2\n99\n", "mirror"),
    ],
)
def test_matrix_market_that_would_be_misread_is_refused(tmp_path, text, message):
    (tmp_path / "file").write_bytes(text.encode())
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "file", missing=99)


@pytest.mark.parametrize("version", [(1, 0), (2, 0)])
@pytest.mark.parametrize("order", "CF")
def test_a_mapped_npy_must_end_with_its_array(reading, version, order):
    def write(file, X, surplus=b""):
        np.lib.format.write_array(file, X.copy(order), version)
        file.write(surplus)

    with pytest.raises(ValueError, match="goes on after the array"):
        reading(lambda file, X: write(file, X, b"\0"), CODED, mapped_above=0)
    assert_array_equal(reading(write, CODED, mapped_above=0).data.matrix, CODED.T)
