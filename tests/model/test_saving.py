import copy
import json
import os
import pickle
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reference
from bssmf import BSSMF, BSSMFImputer, bssmf, load, nmf

X = reference.mixtures(70, 80)[0]
MODELS = Path(__file__).parents[1] / "released" / "1fc5e2a"


def fitted(kind="many holes", fit=bssmf, dtype=float, **options):
    return fit(
        X.astype(dtype), 3, mask=reference.weights(kind, X.shape), max_iter=3, tol=0, **options
    )


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model"


@pytest.mark.parametrize("kind", reference.KINDS)
@pytest.mark.parametrize(
    "options", [{"prior": "learned"}, {"prior": "learned", "dtype": "f4"}, {"fit": nmf}]
)
def test_a_round_trip_changes_no_answer(kind, options, path):
    model = fitted(kind, **options)
    model.save(path)
    again, places = load(path), (*np.ogrid[:70, :80], "prior" in options)
    assert repr(again) == repr(model)
    assert_array_equal(again.predict(*places), model.predict(*places))
    mask = np.random.default_rng(0).random(X.shape) < 0.7
    assert_array_equal(again.transform(X, mask), model.transform(X, mask))
    assert dict(again.recommend_all(5)) == dict(model.recommend_all(5))


@pytest.mark.parametrize(
    "labels",
    [
        ["007", "é\0"],
        [1, "1"],
        [2**62, 3],
        [("a", 1), ("a", 2)],
        pd.date_range("2024", periods=2),
        pd.date_range("2024", periods=2, tz="UTC"),
    ],
)
def test_labels_keep_their_values_and_types(labels, path):
    model = bssmf(pd.DataFrame(X[:2, :2], labels), 1)
    model.save(path)
    assert load(path).row_labels.tolist() == model.row_labels.tolist()


def test_a_pickle_holds_the_versioned_format_and_names_no_private_module():
    labels = pd.period_range("2024-01", periods=70, freq="M")  # The file has no place for these.
    model = bssmf(pd.DataFrame(X, labels), 3, prior="learned", max_iter=3, tol=0)
    expected = model.predict(labels[2], 5, True, unknown="average")
    assert pickle.loads(pickle.dumps(model)).predict(labels[2], 5, True) == expected
    assert b"bssmf._" not in pickle.dumps([model, BSSMF(2).fit(X), BSSMFImputer(2)])
    header, arrays = model.__getstate__()
    with pytest.raises(ValueError, match=r"pickled model has format version 99.*Upgrade"):
        copy.copy(model).__setstate__((header | {"version": 99}, arrays))


def test_a_failed_save_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    fitted().save(path)
    old = path.read_bytes()
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        fitted().save(path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [old]


def _with(**entries):
    def change(header):
        return np.frombuffer(json.dumps(json.loads(header.tobytes()) | entries).encode(), np.uint8)

    return change


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("bssmf", _with(version=99), "newer.*Upgrade"),
        ("bssmf", _with(loss=10**400), "damaged"),
        ("bssmf", _with(noise=-1), "prior does not agree"),
        ("bssmf", _with(notes={"titles": 3}), "notes does not agree"),
        ("scale", lambda scale: 0 * scale, "prior does not agree"),
        ("a", lambda a: a + 100, "a does not agree"),
        ("seen_pointer", lambda pointer: np.r_[-(10**11), pointer[1:]], "pointer does not agree"),
        ("bssmf", None, "not a bssmf model"),
        ("H", None, "damaged"),
        ("H", lambda H: H[:2], "H does not agree"),
        ("W", lambda W: W * np.nan, "W does not agree"),
        ("W", lambda W: W.astype(object), "damaged"),
        ("seen_indices", lambda rows: rows + 1, "out of range"),
        ("seen_indices", lambda rows: rows[::-1], "out of range or order"),
        ("seen_pointer", lambda pointer: pointer[::-1], "damaged"),
        ("row_covariances", lambda S: S[:5], "does not agree"),
        ("vectors", lambda U: U[:3], "does not agree"),
    ],
)
def test_an_inconsistent_foreign_or_newer_file_is_refused(name, change, message, path):
    fitted(prior="learned").save(path)
    with np.load(path) as file:
        arrays = dict(file)
    old = arrays.pop(name)
    with path.open("wb") as stream:
        np.savez(stream, **arrays, **({name: change(old)} if change else {}))
    with pytest.raises(ValueError, match=message):
        load(path)


def test_a_file_cut_anywhere_is_refused(path):
    whole = (MODELS / "model-version-1.npz").read_bytes()
    for size in range(0, len(whole), 499):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=r"truncated|not a bssmf model"):
            load(path)


@pytest.mark.parametrize("member", [b"\1\0\x08\0\x06\xce{{{{{\n", b"\2\0\xff\xff\xff\xff"])
def test_a_broken_array_header_is_refused(member, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("bssmf.npy", b"\x93NUMPY" + member)
    with pytest.raises(ValueError, match="damaged"):
        load(path)


def test_a_model_of_complete_data_takes_factors_of_another_size(tmp_path):
    model = bssmf(np.random.default_rng(0).random((40, 60)), 3, random_state=0)
    more = replace(model, H=np.tile(model.H, 50))
    assert len(more.recommend_all(2)) == 3000
    assert_allclose(more.shares(), model.shares())
    replace(model, W=model.W[:10], a=model.a[:10], b=model.b[:10]).save(tmp_path / "m", False)
    assert_array_equal(load(tmp_path / "m").W, model.W[:10])


def test_a_model_that_lists_its_entries_refuses_factors_of_another_size():
    X = np.random.default_rng(0).random((40, 60))
    model = bssmf(np.where(X < 0.1, np.nan, X), 3, prior=None, random_state=0)
    with pytest.raises(ValueError, match="lists the entries of 40 × 60"):
        replace(model, H=np.tile(model.H, 50)).recommend_all(2)
