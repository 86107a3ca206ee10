import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reference
from bssmf import BSSMF, bssmf, identifiability, load, metrics, nmf, plot, select_rank

X, W, H = reference.mixtures(noise=0.01)
ROWS = [f"f{i}" for i in range(30)]
FRAME, KNOWN = pd.DataFrame(X, ROWS), pd.DataFrame(W, ROWS, list("abcd"))


@pytest.mark.parametrize("form", reference.FORMS)
@pytest.mark.parametrize("loss", ["squared", "binomial"])
def test_what_is_known_comes_back_bit_for_bit_and_the_rest_is_optimal(loss, form):
    M, known_H = reference.weights("few holes", X.shape), np.where(np.arange(40) < 8, H, np.nan)
    known = {"known_W": W[:, :2].clip(0.01, 0.99), "known_H": known_H}
    model = bssmf(
        r=4, a=0, b=1, loss=loss, tol=1e-12, random_state=0, **known, **reference.FORMS[form](X, M)
    )
    assert_array_equal(model.W[:, :2], known["known_W"])
    assert_array_equal(model.H[:, :8], H[:, :8])
    Y = model.W @ model.H
    slopes = M * (Y - X) / (1 if loss == "squared" else Y * (1 - Y))
    expected = (
        reference.loss(X, M, *model)
        if loss == "squared"
        else reference.binomial_loss(X, M, *model, 0, 1)
    )
    assert model.loss == pytest.approx(expected)
    assert_allclose(np.clip(model.W - slopes @ model.H.T, 0, 1)[:, 2:], model.W[:, 2:], atol=1e-3)
    assert_allclose(
        reference.onto_simplex(model.H - model.W.T @ slopes)[:, 8:], model.H[:, 8:], atol=1e-3
    )
    assert metrics.rmse(H, model.H) < 0.03


def test_with_all_known_one_sample_is_enough_in_any_precision():
    for data in W @ H[:, :1], (W @ H[:, :1]).astype("f4"):
        model = bssmf(data, 4, known_W=W)
        assert_array_equal(model.W, W)
        assert_allclose(model.H, H[:, :1], atol=1e-5)
    assert_allclose(nmf(3 * W @ H, 4, known_W=W).H, 3 * H, atol=1e-6)
    assert_allclose(bssmf(3 * W @ H, 4, known_W=W, sample_scale=True).sample_scale, 3)


def test_known_topics_and_labelled_documents_lead_to_the_others():
    data, topics, shares = reference.counts(100, 200)
    model = bssmf(data, 3, loss="poisson", known_W=topics[:, :2], random_state=0)
    assert_array_equal(model.W[:, :2], topics[:, :2])
    assert model.W[:, 2].sum() == pytest.approx(1)
    assert metrics.rmse(shares, model.H) < 0.05
    per_mille = bssmf(data, 3, loss="poisson", known_W=1000 * topics[:, :2], random_state=0)
    assert metrics.rmse(shares, per_mille.H) < 0.05
    labels = [f"t{column.argmax()}" if column.max() > 0.97 else None for column in shares.T]
    model = bssmf(data, 3, loss="poisson", known_H=labels, random_state=0)
    assert model.component_labels.tolist() == list(dict.fromkeys(filter(None, labels)))
    assert metrics.rmse(shares, model.H[np.argsort(model.component_labels)]) < 0.05
    assert model.loss == pytest.approx(
        reference.poisson_loss(data, 1, model.reconstruct() + 1e-12), rel=1e-5
    )


def test_frames_are_aligned_by_label_and_name_the_components(tmp_path):
    with pytest.warns(UserWarning, match="lacks 2 of X's 30 rows"):
        model = bssmf(FRAME, 4, np.zeros(30), 1, known_W=KNOWN.iloc[:1:-1, :3], random_state=0)
    assert_array_equal(model.W[:, :3], W[2:, :3])
    model.save(tmp_path / "model")
    assert_allclose(load(tmp_path / "model").transform(FRAME), model.H, atol=1e-4)
    names, model = ["a", "b", "c", "component 3"], load(tmp_path / "model")
    assert model.to_frames()[1].index.tolist() == names
    assert [
        text.get_text() for text in plot.memberships(model)[0].axes.get_legend().get_texts()
    ] == names
    labels = pd.Series({7: "d", 3: "b"})
    model = bssmf(FRAME, 4, known_W=KNOWN, known_H=labels)
    assert_array_equal(model.H[:, [3, 7]], np.eye(4)[:, [1, 3]])
    assert_allclose(BSSMF(known_W=KNOWN[::-1]).fit_transform(FRAME.T), H.T, atol=0.04)
    assert_array_equal(BSSMF(known_W=KNOWN, known_H=labels).fit_transform(FRAME.T)[7], [0, 0, 0, 1])
    assert select_rank(FRAME, [2, 4], 0, 1, known_W=KNOWN.iloc[::-1, :2], random_state=0).best == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known_W": 2 * KNOWN, "a": 0, "b": 1}, "outside that row's bounds"),
        ({"known_W": KNOWN.set_axis(range(100, 130))}, "shares only 0 row labels"),
        ({"known_W": np.c_[W, X[:, 0]]}, "5 components, but r is 4"),
        ({"known_W": W.T}, r"did you mean known_W\.T"),
        ({"known_W": W * np.nan}, "missing or an infinite"),
        ({"known_H": 0.9 * H}, "sums to 0.9, not 1"),
        ({"known_H": np.where(H > 0.9, np.nan, H)}, "known only in part"),
        ({"known_H": list("abcde") * 8}, "5 components, but r is 4"),
        ({"known_H": ["a"]}, "1 labels, but X has 40"),
        ({"known_H": H, "sample_scale": True}, "is a mixture"),
        ({"known_W": W, "prior": "learned"}, "known_W does not combine with prior"),
        ({"known_W": W, "archetypal": True}, "known_W does not combine with archetypal"),
    ],
)
def test_what_cannot_be_known_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        bssmf(FRAME, 4, **options)


def test_two_components_that_are_nearly_the_same_get_a_warning():
    with pytest.warns(UserWarning, match="'a' and 'b' are nearly the same"):
        bssmf(FRAME, 4, known_W=KNOWN.assign(b=KNOWN.a * 0.999))


@pytest.mark.parametrize(
    ("known", "error", "wide"),
    [
        ([], 0.25, True),
        ([1, 3, 5], 0.089, True),
        ([1, 2, 3, 4, 5], 0.0095, False),
        ([0, 1, 2, 3, 4, 5], 0.002, False),
    ],
)
def test_each_known_profile_brings_the_cell_types_nearer(data_folder, known, error, wide):
    profiles, shares = (
        pd.read_csv(data_folder / "methylation" / name, index_col=0).to_numpy()
        for name in ("profiles.csv.gz", "proportions.csv")
    )
    order = known + [k for k in range(6) if k not in known]
    profiles, shares, count = profiles[:, order], shares[:100, order].T, len(known)
    data = (
        profiles @ shares + np.random.default_rng(0).normal(0, 0.03, (len(profiles), 100))
    ).clip(0, 1)
    model = bssmf(data, 6, 0, 1, known_W=profiles[:, :count] if known else None, random_state=0)
    free = (
        count + metrics.match_columns(model.W[:, count:], profiles[:, count:]) if count < 6 else []
    )
    assert metrics.rmse(shares, model.H[[*range(count), *free]]) < error
    assert identifiability.ambiguity(model, thorough=False).wide == wide


@pytest.mark.parametrize("n_known", [2, 3])
def test_a_close_nmf_beside_known_components_reports_its_own_loss(n_known):
    rng = np.random.default_rng(0)
    W = rng.random((40, 3))
    X = 5 * W @ rng.random((3, 50)) + 1e-4 * rng.random((40, 50))
    model = nmf(X, 3, known_W=W[:, :n_known], random_state=0)
    assert model.loss == pytest.approx(0.5 * np.sum((X - model.W @ model.H) ** 2), rel=1e-6)
