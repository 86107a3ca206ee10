"""Each component's mean share, and the picture of what it is like."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from bssmf import bssmf, load, nmf, plot
from bssmf._data.labels import Labelled

RNG = np.random.default_rng(0)
IDS = [f"id{j}" for j in range(60)]
X = pd.DataFrame(RNG.random((8, 3)) @ RNG.dirichlet([0.5] * 3, 60).T, columns=IDS)
X["id0"] = np.nan
WEIGHTS, GROUPS = RNG.uniform(0.1, 5, 60), pd.Series(["b", "a", None] * 20, IDS)


@pytest.fixture(scope="module")
def model():
    with pytest.warns(UserWarning, match="empty"):
        return bssmf(X, 3, 0, 1, sample_weight=WEIGHTS, prior=None, n_init=1, random_state=0)


def test_shares_are_weighted_means_of_the_samples_that_are_not_empty(model):
    assert_allclose(model.shares().loc["all"], np.average(model.H[:, 1:], 1, WEIGHTS[1:]))
    table = model.shares(GROUPS[::-1])
    assert list(table.index) == ["b", "a"]
    assert_allclose(table.loc["b"], np.average(model.H[:, 3::3], 1, WEIGHTS[3::3]))
    assert list(model.shares(GROUPS.astype("category")).index) == ["a", "b"]
    assert model.shares(["alone"] + ["rest"] * 59).loc["alone"].isna().all()


def test_shares_sum_to_one_where_the_mixtures_do_not():
    assert_allclose(nmf(X.iloc[:, 1:], 2, random_state=0).shares(GROUPS).sum(axis=1), 1)


def test_a_published_model_keeps_its_overall_shares_and_refuses_groups(model, tmp_path):
    model.save(tmp_path / "public.npz", samples=False)
    public = load(tmp_path / "public.npz")
    assert_allclose(public.shares(), model.shares())
    assert plot.profiles(public, ax=Figure().subplots())
    with pytest.raises(ValueError, match="saved without them"):
        public.shares(GROUPS)


@pytest.mark.parametrize(("groups", "said"), [("party", "column itself"), ([1, 2], "2 values")])
def test_groups_that_are_no_label_for_each_sample_are_refused(model, groups, said):
    with pytest.raises(ValueError, match=said):
        model.shares(groups)


def test_profiles_put_answers_under_their_question_and_numbers_on_their_own_scale():
    yes, question = RNG.random(60) < 0.5, r"Pay: $\broken{$?"
    labels = np.array([f"{question}: yes", "age", f"{question}: no"], object)
    data = Labelled(np.array([yes, 30 + 20.0 * yes, ~yes]), labels, simplices=np.array([0, -1, 0]))
    model, ax = bssmf(data, 2, random_state=0), Figure().subplots()
    answers, numbers = plot.profiles(model, ax=ax)
    ax.figure.draw_without_rendering()
    texts = [label.get_text() for label in ax.get_yticklabels()]
    assert texts == [question.replace("$", r"\$"), "yes", "no", "age"]
    assert_allclose(answers.get_array()[1:3], model.W[[0, 2]])
    assert answers.get_clim() == (0, 1)
    assert numbers.get_array().count() == 2
    assert "most telling" not in ax.get_title()


def test_profiles_of_many_features_show_the_most_telling_and_say_so():
    W = np.full((300, 2), 0.5)
    W[[7, 250]] = [[1, 0], [0, 1]]
    model = bssmf(W @ RNG.dirichlet([1, 1], 20).T, 2, 0, 1, known_W=W)
    plot.profiles(model, 2, ax=(ax := Figure().subplots()))
    assert {label.get_text() for label in ax.get_yticklabels()} == {"7", "250"}
    assert "2 most telling of 300" in ax.get_title()
