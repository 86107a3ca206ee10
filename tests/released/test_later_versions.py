"""Files of format versions 2 to 5. To write those of the newest version, run this file."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bssmf import bssmf, load, penalties
from bssmf._model import fitted_of
from tests.fits import THIN

X = np.arange(48).reshape(6, 8) ** 3 % 11
FITS = {
    "binomial": {"loss": "binomial", "a": 0, "b": 10, "known_W": np.arange(1.0, 7)[:, None]},
    "poisson": {"loss": "poisson", "known_H": ["T"] + [None] * 7},
    "archetypes": {"archetypal": True, "sample_scale": True},
    "features": {
        "mask": X != 5,
        "prior": "learned",
        "bounds_on": "predictions",
        "row_features": np.arange(6) / 7,
        "column_features": list("abababab"),
    },
    "lists": {"mask": np.arange(48).reshape(6, 8) % 5 < 2, "prior": "learned"},
    "robust": {"loss": "robust", "sample_scale": True},
    "dispersed": {"loss": "negative_binomial", "prior": "learned"},
    "sparse": {
        "loss": "poisson",
        "known_W": X[:, 2:4] + 1.0,
        "known_H": np.where(np.arange(16).reshape(2, 8) == 1, 0, np.nan),
        "sparse_H": True,
    },
    "smoothed": {"loss": "binomial", "a": 0, "b": 10, "prior": "learned"},
    "chosen": {"mask": np.arange(48).reshape(6, 8) % 5 < 2},
    "batches": {"batch": list("aabbaabb")},
    "weighted": {"sample_weight": np.arange(1, 9) / 4, "penalty_W": penalties.L2(0.5)},
}
VERSIONS = {"binomial": 2, "poisson": 2, "archetypes": 2, "features": 3}
VERSIONS |= dict.fromkeys(["lists", "robust", "dispersed", "sparse"], 4)
VERSIONS |= dict.fromkeys(["smoothed", "chosen", "batches", "weighted"], 5)


def folder_of(name):
    return Path(__file__).with_name(f"version-{VERSIONS[name]}")


def fit(name, **more):
    return bssmf(X, 2, max_iter=6, tol=0, random_state=0, **FITS[name], **more)


def answers(model):
    side = {"column_features": ["b"]} if fitted_of(model).sides[1] else {}
    side |= {} if model.batch_effects is None else {"batch": ["b"]}
    listed = model.recommend(1, by="interest") if fitted_of(model).has_a_sparse_pattern else []
    B = [] if model.B is None else model.B.toarray().ravel()
    return [
        *model.reconstruct()[0],
        *model.transform(X[:, 1:2], **side)[:, 0],
        model.log_likelihood or 0,
        *B,
        *[score for _, score in listed],
        model.loss,
    ]


@pytest.mark.parametrize("name", FITS)
def test_a_model_opens_and_a_checkpoint_resumes(name, tmp_path):
    FOLDER = folder_of(name)
    kept, told = json.loads((FOLDER / "answers.json").read_text())[name], []
    assert_allclose(answers(load(FOLDER / f"model-{name}.npz")), kept, atol=1e-6)
    path = shutil.copy(FOLDER / f"checkpoint-{name}.npz", tmp_path)
    model = fit(name, checkpoint=path, callback=lambda now: told.append(now.iteration))
    assert told == [4, 5, 6]
    assert model.loss == pytest.approx(kept[-1], rel=1e-6)


if __name__ == "__main__":
    newest = [name for name in FITS if VERSIONS[name] == max(VERSIONS.values())]
    (FOLDER := folder_of(newest[0])).mkdir(exist_ok=True)
    for name in newest:
        fit(name).save(FOLDER / f"model-{name}.npz")
        fit(
            name,
            checkpoint=FOLDER / f"checkpoint-{name}.npz",
            callback=lambda now: now.iteration == 3,
        )
    (FOLDER / "answers.json").write_text(json.dumps({name: answers(fit(name)) for name in newest}))


def test_lists_that_version_0_3_0_pickled_still_open():
    lists = pickle.loads((Path(__file__).parent / "version-4" / "lists.pickle").read_bytes())
    assert lists[1][0][0] == "Jaws"


def test_a_published_model_of_version_5_still_folds_in():
    model = load(Path(__file__).parent / "version-5" / "published.npz")
    assert model.transform(THIN[:, :1])[0, 0] == pytest.approx(0.797899, abs=1e-4)
