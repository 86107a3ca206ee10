import tempfile
import tracemalloc

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import reference
from bssmf import bssmf, mf, nmf, select_rank
from bssmf._blocks import base as blocks
from bssmf._blocks import opening
from bssmf._common import resources
from bssmf._data.forms import as_dense
from bssmf._fields.ratings import seen

X = reference.mixtures(30, 100)[0]
UNEVEN = reference.uneven(X)
FIT = reference.FITS["auto"]


@pytest.fixture(autouse=True)
def little_room(monkeypatch):
    monkeypatch.setattr(opening, "KEPT_BYTES", 5000)


@pytest.mark.parametrize("fit", reference.FITS)
@pytest.mark.parametrize("data", [X, UNEVEN], ids=["complete", "uneven"])
def test_a_memory_map_gives_the_fit_of_the_array(data, fit, mapped, assert_same_model):
    options = reference.FITS[fit]
    assert_same_model(bssmf(mapped(data), **options), bssmf(data, **options))


@pytest.mark.parametrize("fit", [nmf, mf])
def test_the_other_models_stream_too(fit, mapped, assert_same_model):
    assert_same_model(fit(mapped(UNEVEN), **FIT), fit(UNEVEN, **FIT))


@pytest.mark.parametrize("dtype", ["u1", ">i4"])
def test_samples_in_rows_and_other_types_are_read_in_place(dtype, mapped, assert_same_model):
    counts, start = np.rint(X * 200), reference.start(X.shape, 3)
    options = FIT | {"a": 0, "b": 255, "init": start}
    assert_same_model(bssmf(mapped(counts.T.astype(dtype)).T, **options), bssmf(counts, **options))


@pytest.mark.parametrize("kind", reference.KINDS[1:])
@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array, zarr.array])
def test_a_mask_is_cut_along_with_x(kind, form, mapped, assert_same_model):
    M = reference.weights(kind, X.shape)
    assert_same_model(bssmf(mapped(X), mask=form(M), **FIT), bssmf(X, mask=M, **FIT))


def test_zarr_is_read_once_in_an_iteration(monkeypatch, assert_same_model):
    stored, read, totals = zarr.array(UNEVEN, chunks=(8, 10)), [], []
    get = zarr.Array.__getitem__
    monkeypatch.setattr(opening, "KEPT_BYTES", 0)
    monkeypatch.setattr(
        zarr.Array, "__getitem__", lambda *call: read.append(get(*call)) or read[-1]
    )
    for options in reference.FITS["auto"], reference.FITS["titan"], reference.FITS["learned"]:
        totals.clear()
        model = bssmf(
            stored, callback=lambda _: totals.append(sum(part.size for part in read)), **options
        )
        assert set(np.diff(totals)) == {X.size}
        assert_same_model(model, bssmf(UNEVEN, **options))
    assert {part.shape for part in read} == {(30, 20)}


@pytest.fixture
def rectilinear():
    """Return a way to store an array in chunks of given widths."""

    def store(array, widths):
        if hasattr(zarr.Array, "read_chunk_sizes"):
            with zarr.config.set({"array.rectilinear_chunks": True}):
                return zarr.create_array({}, data=array, chunks=[[10, 20], widths])

        class Rectilinear(zarr.Array):  # This Zarr is too old to have them.
            read_chunk_sizes = (10, 20), tuple(widths)

            @property
            def chunks(self):
                raise NotImplementedError

            def __getitem__(self, where):
                return array[where]

        stored = zarr.array(array)
        object.__setattr__(stored, "__class__", Rectilinear)
        return stored

    return store


def test_rectilinear_chunks_are_read_whole(rectilinear, assert_same_model):
    stored = rectilinear(UNEVEN, [5, 10, 5, 30, 1, 9, 15, 25])
    with opening.open_blocks(stored, None, "missing") as found:
        assert list(found.each(lambda block: block.columns.stop)) == [20, 50, 60, 75, 100]
    assert_same_model(bssmf(stored, **FIT), bssmf(UNEVEN, **FIT))
    assert_array_equal(as_dense(stored, "X"), UNEVEN)
    with pytest.warns(UserWarning, match="90 columns wide"):
        bssmf(rectilinear(X, [10, 90]), **FIT)


def test_zarr_in_wide_chunks_is_fitted_with_advice():
    with pytest.warns(UserWarning, match="read 5 times.*at most 20 columns") as caught:
        bssmf(zarr.array(X, chunks=(5, 100)), **FIT)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("fit", ["auto", "titan", "learned"])
def test_new_samples_are_streamed(fit, mapped):
    model = bssmf(UNEVEN, **reference.FITS[fit])
    options = {"solver": "titan", "max_iter": 20} if fit == "titan" else {}
    found = model.transform(mapped(UNEVEN), **options)
    assert_allclose(found, model.transform(UNEVEN, **options), atol=1e-6)


def test_memory_stays_far_below_the_size_of_the_data(mapped, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ENTRIES", 100_000)
    monkeypatch.setattr(seen, "_MOST_IN_MEMORY", 10_000)
    rng = np.random.default_rng(0)
    data = mapped(np.where(rng.random((800, 8000)) < 0.6, np.nan, rng.random((800, 8000))))
    bssmf(data[:, :500], **FIT)  # Compiling takes memory too.
    tracemalloc.start()
    model = bssmf(data, **FIT | {"max_iter": 2})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 8
    assert all(np.isnan(data[row, -1]) for row, _ in model.recommend(7999, 100))


@pytest.mark.parametrize("folder", [None, "missing"])
def test_a_long_list_of_seen_entries_goes_to_a_file_if_there_is_room(
    folder, mapped, monkeypatch, assert_same_model
):
    monkeypatch.setattr(seen, "_MOST_IN_MEMORY", 100)
    monkeypatch.setattr(tempfile, "tempdir", folder)
    assert_same_model(bssmf(mapped(UNEVEN), **FIT), bssmf(UNEVEN, **FIT))


def test_bad_input_is_refused_as_it_is_in_memory(mapped):
    with pytest.raises(ValueError, match=r"did you mean mask\.T"):
        bssmf(mapped(X), 2, mask=np.ones(X.shape[::-1]))
    with pytest.raises(ValueError, match="infinite value in row 3"):
        bssmf(mapped(np.where(X[3, 90] == X, np.inf, X)), 2)
    with pytest.raises(ValueError, match="must be a matrix"):
        bssmf(zarr.zeros((2, 3, 4)), 1)


def test_what_cannot_be_held_is_refused_before_it_is_read(monkeypatch):
    monkeypatch.setattr(resources, "free_memory", lambda: 100_000_000)
    huge = sparse.coo_array(([1.0], ([0], [0])), (2**31 - 1, 2**31 - 1))
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*fewer samples"):
        bssmf(huge, 10)
    with pytest.raises(MemoryError, match=r"Copying X as float64 needs about 3\.20 GB.*memory map"):
        bssmf(np.broadcast_to(1.0, (20_000, 20_000)), 1)
    with pytest.raises(MemoryError, match=r"Loading all of X needs about 3\.20 GB"):
        select_rank(zarr.zeros((20_000, 20_000)), [1, 2])
