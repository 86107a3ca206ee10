"""What a release wrote, every later one opens."""

import json
import pickle
import shutil
from functools import partial
from pathlib import Path
from unittest.mock import patch

import joblib
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks import data
from bssmf import bssmf, load
from tests.processes import output
from tests.released import record

FIRST = Path(__file__).with_name("1fc5e2a")


def test_a_version_1_model_gives_the_answers_that_it_was_saved_with():
    model = load(FIRST / "model-version-1.npz")
    expected = json.loads((FIRST / "model-version-1.json").read_text())
    assert_allclose(model.predict("f3", 105, return_std=True), expected["predict"])
    assert_allclose(model.transform(pd.DataFrame([0.2, 0.9], ["f1", "f7"])), expected["transform"])
    assert [row for row, _ in model.recommend(105, 3)] == expected["recommend"]


@pytest.mark.parametrize("fit", ["auto", "titan", "learned"])
def test_a_version_1_checkpoint_resumes(fit, tmp_path):
    kept, told = json.loads((FIRST / "checkpoint-version-1.json").read_text()), []
    path = shutil.copy(FIRST / f"checkpoint-version-1-{fit}.npz", tmp_path)
    options = kept["options"] | kept["fits"][fit]
    model = bssmf(
        kept["X"], checkpoint=path, callback=lambda now: told.append(now.iteration), **options
    )
    assert told == [4, 5, 6]
    # Under the prior, today's steps are longer than those of that release.
    assert model.loss == pytest.approx(kept["losses"][fit], rel=0.02 if fit == "learned" else 1e-6)


def test_a_checkpoint_resumes_with_the_more_pattern_vectors_of_earlier_releases(tmp_path):
    X = data.skewed_ratings(3000, (130, 140))
    fit = partial(bssmf, X, 3, prior="learned", max_iter=5, tol=0, random_state=0)
    with patch("bssmf._solvers.learned.pattern._ITEMS_PER_VECTOR", 8):
        whole = fit()
        fit(checkpoint=tmp_path / "c", callback=lambda now: now.iteration == 2)
    assert_allclose(fit(checkpoint=tmp_path / "c").H, whole.H)


@pytest.mark.parametrize("name", ["objects.pickle", "objects.joblib"])
def test_pickles_give_their_answers_and_can_be_pickled_again(release, name):
    path = release["folder"] / name
    kept = joblib.load(path) if "joblib" in name else pickle.loads(path.read_bytes())
    assert_allclose(record.answers(kept), release["answers"], atol=1e-7)
    assert record.answers(pickle.loads(pickle.dumps(kept))) == record.answers(kept)


def test_a_pickle_loads_in_a_process_that_has_not_imported_bssmf(release):
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['model'].n_iter)"
    assert output("-c", code, release["folder"] / "objects.pickle") == 4
