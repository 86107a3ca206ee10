import json
import socket

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reference
from bssmf import load, read
from bssmf._cli import arguments
from bssmf._data.base import is_mapped
from bssmf._files import arrays
from bssmf._model import fitted_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The fit had not converged")]

X = reference.mixtures(30, 100)[0]
ITEMS, USERS = np.nonzero(reference.weights("many holes", X.shape))
RATINGS = pd.DataFrame(
    {
        "when": 10**9,
        "userId": 7 * USERS,
        "movieId": [f"m{i}" for i in ITEMS],
        "rating": X[ITEMS, USERS],
    }
).sample(frac=1, random_state=0, ignore_index=True)
FLAGS = "-r", 3, "--max-iter", 6, "--json"


@pytest.fixture
def fit(command):
    def run(file, *flags):
        result = command("fit", file, *FLAGS, *flags, "-o", "model.npz")
        assert result.status == 0, result.err
        return json.loads(result.out), load("model.npz")

    return run


@pytest.fixture
def partitioned(tmp_path):
    def write(frame, count=11):
        folder = tmp_path / "ratings.parquet"
        folder.mkdir()
        for number, rows in enumerate(np.array_split(np.arange(len(frame)), count)):
            frame.iloc[rows].to_parquet(folder / f"part.{number}.parquet", index=False)
        (folder / "_SUCCESS").touch()
        return folder

    return write


@pytest.mark.parametrize("shape", [(100, 30), (100, 5, 6)])
def test_a_large_npy_is_streamed(shape, fit, monkeypatch, assert_same_model):
    np.save("X.npy", np.ascontiguousarray(reference.uneven(X).T).reshape(shape))
    loaded, expected = fit("X.npy")
    monkeypatch.setattr(arguments, "_LARGE_FILE", 1000)
    streamed, model = fit("X.npy")
    assert "a block at a time" in streamed["read_as"]
    assert [streamed[key] for key in ("n_observed", "bounds")] == [
        loaded["n_observed"],
        loaded["bounds"],
    ]
    assert_same_model(model, expected)
    assert fit("X.npy", "--holdout", 0.1)[0]["test_rmse"] < 0.2


def test_read_maps_only_what_it_could_not_load(tmp_path, monkeypatch):
    np.save(path := tmp_path / "X.npy", np.asfortranarray(X))
    assert read(path).matrix.flags.writeable
    monkeypatch.setattr(arrays, "size_limit", lambda: 1000)
    assert is_mapped(read(path).matrix)
    assert_array_equal(read(path).matrix, X.T)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ValueError, match="not a sound npy file"):
        read(path)


def test_the_command_resumes_from_its_checkpoint(command, fit, tmp_path):
    np.save("X.npy", X.T)
    first = fit("X.npy", "--checkpoint", "fit.npz")[1]
    written = (tmp_path / "fit.npz").stat().st_mtime_ns
    assert_array_equal(fit("X.npy", "--checkpoint", "fit.npz")[1].W, first.W)
    assert (tmp_path / "fit.npz").stat().st_mtime_ns == written
    for flags, message in {
        "--checkpoint fit.npz --seed 1": "another random_state",
        "--checkpoint X.npy": "also an input",
        "--checkpoint fit.npz -o ./fit.npz": "would replace the checkpoint",
    }.items():
        assert message in command("fit", "X.npy", *FLAGS, *flags.split()).err


@pytest.mark.parametrize("flags", [(), ("--samples", "columns", "--prior", "none")])
def test_partitions_give_the_same_model_on_a_cluster_and_in_memory(
    flags, fit, partitioned, workers, assert_same_model
):
    odd = RATINGS.iloc[:2].assign(rating=[RATINGS.rating[0], np.nan])
    ratings = pd.concat([RATINGS, odd])
    ratings.to_parquet("one.parquet", index=False)
    folder, (whole, expected) = partitioned(ratings), fit("one.parquet", *flags)
    for place in (), ("--scheduler", workers.scheduler_address):
        summary, model = fit(folder, *flags, *place)
        assert summary["read_as"].startswith(whole["read_as"])
        assert summary["n_observed"] == len(RATINGS)
        assert_array_equal(model.row_labels, expected.row_labels)
        assert_array_equal(model.column_labels, expected.column_labels)
        assert_same_model(model, expected)


@pytest.mark.parametrize("rule", ["last", "mean"])
def test_different_ratings_of_a_pair_need_a_rule(rule, command, fit, partitioned, workers):
    twice = RATINGS.iloc[[300]].assign(rating=0.0)
    folder = partitioned(pd.concat([RATINGS, twice]).astype({"movieId": "category"}))
    cluster = "--scheduler", workers.scheduler_address
    refusal = command("fit", folder, *FLAGS, *cluster).err
    assert f"userId '{twice.userId[300]}' have different ratings" in refusal
    here, there = (fit(folder, "--duplicates", rule, *place)[1] for place in ((), cluster))
    assert_allclose(there.W, here.W, atol=1e-8)


def test_entries_are_held_out_on_the_cluster(fit, workers):
    RATINGS.assign(when=USERS % 3).to_parquet("by_day", partition_cols=["when"])
    summary, model = fit("by_day", "--holdout", 0.2, "--scheduler", workers.scheduler_address)
    assert (
        summary["n_observed"]
        == len(RATINGS)
        == fitted_of(model).about.n_observed + summary["n_test"]
    )
    assert summary["n_test"] == pytest.approx(0.2 * len(RATINGS), rel=0.2)
    assert summary["train_rmse"] < summary["test_rmse"] < summary["baseline_rmse"]


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (RATINGS.assign(userId=RATINGS.userId.where(RATINGS.index < 1100)), "empty cell"),
        (RATINGS.assign(rating="good"), "Save it as numbers"),
        (RATINGS.assign(rating=np.inf), "infinite value"),
        (pd.DataFrame(X).add_prefix("x"), "this is a table"),
    ],
)
def test_unsound_partitions_are_refused(frame, message, command, partitioned, workers):
    result = command("fit", partitioned(frame), *FLAGS, "--scheduler", workers.scheduler_address)
    assert result.status == 1
    assert message in result.err


def test_other_files_other_tables_and_a_silent_address_are_refused(command, partitioned, workers):
    RATINGS.to_csv("ratings.csv")
    result = command("fit", "ratings.csv", *FLAGS, "--scheduler", workers.scheduler_address)
    assert "needs a Parquet file" in result.err
    folder = partitioned(RATINGS)
    RATINGS[["movieId"]].to_parquet(folder / "titles.parquet")
    assert "titles.parquet has other columns" in command("fit", folder, *FLAGS).err
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        ours.bind(("127.0.0.1", 0))
        result = command("fit", folder, *FLAGS, "--scheduler", f"127.0.0.1:{ours.getsockname()[1]}")
    assert "No Dask scheduler answers" in result.err


@pytest.mark.parametrize("kind", ["mixed types", "split by rating", "row groups"])
def test_other_ways_of_writing_parts(kind, fit, workers, tmp_path, monkeypatch, assert_same_model):
    monkeypatch.setattr("bssmf._files.partitioned._PART_LINES", 400)
    stars, path = RATINGS.assign(rating=(4 * RATINGS.rating).round()), tmp_path / "ratings[1]"
    if kind == "mixed types":
        path.mkdir()
        stars.loc[600:, "rating"] += 0.5
        stars[:600].astype({"rating": int}).to_parquet(path / "0.parquet")
        stars[600:].to_parquet(path / "1.parquet")
    elif kind == "split by rating":
        stars.astype({"rating": int}).to_parquet(path, partition_cols=["rating"])
    else:
        stars.set_index("userId").to_parquet(path, row_group_size=100)
    stars.to_csv("ratings.csv", index=False)
    expected = fit("ratings.csv")[1]
    for place in (), ("--scheduler", workers.scheduler_address):
        assert_same_model(fit(path, *place)[1], expected)
