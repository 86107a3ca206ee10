"""`penalty_W` and `penalty_H` are minimised as the user sees them, or refused by name."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, sparse

from bssmf import bssmf, datasets, load, metrics, mf, nmf, standard_errors
from bssmf.penalties import L1, L2, Smooth
from tests.fits import CALLS, COUNTS, HOLED, SHADED, SHORT, TABLE, W

EXACT = {"tol": 1e-11, "max_iter": 20_000, "random_state": 0}
RING = sparse.csr_array(np.roll(np.eye(40), 7, axis=1))


class Towards:
    """A user's own: the distance to a target that only the right shape can meet."""

    def __init__(self, target, weight):
        self.target, self.lipschitz = target, weight

    def value(self, F):
        return 0.5 * self.lipschitz * np.sum((F - self.target) ** 2)

    def gradient(self, F):
        return self.lipschitz * (F - self.target)


def grid(side):
    path = sparse.eye_array(side, k=1)
    return sparse.kronsum(path, path)


def spectra(seed, m=200, observed=0.25):
    """Return smooth curves, their mixtures, and a noisy quarter of those."""
    rng, bands = np.random.default_rng(seed), np.linspace(0, 1, m)[:, None, None]
    peaks = np.exp(-0.5 * ((bands - rng.random((4, 3))) / rng.uniform(0.05, 0.15, (4, 3))) ** 2)
    curves = 0.1 + 0.8 * peaks.sum(axis=2) / peaks.sum(axis=2).max(axis=0)
    clean = curves @ rng.dirichlet(np.full(4, 0.2), 60).T
    noisy = clean + 0.1 * rng.standard_normal(clean.shape)
    return curves, clean, np.where(rng.random(clean.shape) < observed, noisy, np.nan)


def maps(seed, noise=0.1):
    """Return smooth proportions on a grid of 16 × 16, their components, and noisy mixtures."""
    rng = np.random.default_rng(seed)
    fields = ndimage.gaussian_filter(rng.standard_normal((3, 16, 16)), (0, 2, 2))
    H, W = np.exp(1.5 * fields / fields.std()).reshape(3, -1), rng.random((30, 3))
    H /= H.sum(axis=0)
    return H, W, W @ H + noise * rng.standard_normal((30, 256))


def error_of(model, curves):
    return metrics.rmse(model.W[:, metrics.match_columns(model.W, curves)], curves)


@pytest.mark.parametrize("solver", ["auto", "titan"])
@pytest.mark.parametrize(("kind", "l1_ratio"), [(L1, 1), (L2, 0)])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_nmf_reaches_scikit_learns_objective(kind, l1_ratio, solver):
    from sklearn.decomposition import NMF

    X, (m, n), alpha = 30 * SHADED, SHADED.shape, 0.05
    on_W, on_H = kind(alpha * n), kind(alpha * m)  # Its W has the samples, as our H does.
    theirs = NMF(
        3,
        init="random",
        alpha_W=alpha,
        l1_ratio=l1_ratio,
        tol=1e-10,
        max_iter=20_000,
        random_state=0,
    )
    H = theirs.fit_transform(X.T).T
    ours = nmf(X, 3, penalty_W=on_W, penalty_H=on_H, solver=solver, n_init=4, **EXACT)

    def objective(W, H):
        return 0.5 * np.sum((X - W @ H) ** 2) + on_W.value(W) + on_H.value(H)

    assert objective(*ours) == pytest.approx(objective(theirs.components_.T, H), rel=1e-6)
    assert ours.loss == pytest.approx(0.5 * np.sum((X - ours.W @ ours.H) ** 2))


def test_ridge_on_both_factors_of_mf_shrinks_the_singular_values():
    model = mf(TABLE, 3, penalty_W=L2(0.5), penalty_H=L2(0.5), **EXACT)
    U, values, V = np.linalg.svd(TABLE)
    assert_allclose(model.W @ model.H, U[:, :3] * (values[:3] - 0.5) @ V[:3], atol=1e-4)


DRAWS = np.resize([2.0, 6.0], 14)[:, None]
CASES = {
    "squared": (100 * HOLED + 7, {"a": 7, "b": 107}),
    "titan": (100 * HOLED + 7, {"a": 7, "b": 107, "solver": "titan"}),
    "palm": (100 * TABLE + 7, {"a": 7, "b": 107, "solver": "palm"}),
    "binomial": (CALLS * DRAWS / 2, {"a": 0, "b": DRAWS, "loss": "binomial"}),
    "poisson": (COUNTS, {"loss": "poisson"}),
    "poisson without a scale": (COUNTS, {"loss": "poisson", "sample_scale": False}),
    "poisson with all of W": (COUNTS, {"loss": "poisson", "known_W": W**2}),
    "a scale and all of W": (SHADED, {"sample_scale": True, "known_W": W}),
}


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_the_result_is_a_stationary_point_of_the_users_objective(case, own):
    X, options = CASES[case]
    loss, size = options.get("loss"), 1 / 300 if case == "a scale and all of W" else 1
    size *= 30 if "a" in options and not loss else 1
    weight = {"poisson": 300.0, "binomial": 1.0}.get(case, 0.1)
    on_W = Towards(np.arange(3) / 14, weight) if own else Smooth(weight)
    on_H = Towards(np.linspace(0, 1, 40), 3 * size) if own else Smooth(size, RING)
    on_W = None if "known_W" in options else on_W
    model = bssmf(X, 3, penalty_W=on_W, penalty_H=on_H, check=False, **options, **EXACT)
    scale = 1 if model.sample_scale is None else model.sample_scale
    Y = model.W @ model.H * scale
    slopes = np.nan_to_num(Y - X)
    if loss:
        slopes /= Y if loss == "poisson" else Y * (DRAWS - Y) / DRAWS
    pull = on_H.gradient(model.H) if own else on_H.gradient(model.H.T).T
    # On a simplex the gradient is the same wherever the entry is not 0.
    total = model.W.T @ slopes * scale + pull
    assert np.abs(model.H * (total - (total * model.H).sum(axis=0))).max() < 0.01 * abs(pull).max()
    if on_W is not None:
        pull = on_W.gradient(model.W)
        total = slopes @ (model.H * scale).T + pull
        room = np.minimum(model.W - model.a[:, None], model.b[:, None] - model.W)
        if model.sample_scale is not None:
            total -= (total * model.W).sum(axis=0)
        assert np.abs(total * room).max() < 0.01 * np.abs(pull * room).max()


@pytest.mark.parametrize(
    ("X", "options"),
    [
        (TABLE, {"loss": "robust"}),
        (COUNTS, {"loss": "negative_binomial"}),
        (COUNTS, {"loss": "poisson", "min_volume": 0.5}),
        (CALLS, {"loss": "binomial"}),
        (TABLE, {"min_volume": 0.5}),
        (TABLE, {"min_volume": 0.5, "solver": "titan"}),
        (SHADED, {"min_volume": 0.5, "sample_scale": True}),
        (SHADED.astype(np.float32), {"sample_scale": True, "known_W": W[:, :1].astype("f4")}),
    ],
)
def test_smoothing_makes_each_factor_smoother(X, options):
    options = options | {"random_state": 0, "n_init": 1}
    plain, rough = bssmf(X, 3, **options), Smooth(1).value
    assert rough(bssmf(X, 3, penalty_W=Smooth(), **options).W) < rough(plain.W)
    on_H = Smooth(30 if X is COUNTS else None)
    assert rough(bssmf(X, 3, penalty_H=on_H, **options).H.T) < rough(plain.H.T)


def test_smooth_halves_the_error_of_spectra_with_a_quarter_observed():
    curves, _, X = spectra(4)  # Of the first eight, the plain call does best on this one.
    model = bssmf(X, 4, 0, 1, penalty_W=Smooth(), check=False, random_state=0)
    for prior in "auto", None:
        plain = bssmf(X, 4, 0, 1, prior=prior, check=False, random_state=0)
        assert error_of(model, curves) < 0.5 * error_of(plain, curves)
    assert model.settings["prior"] is None
    assert f"penalty_W.weight={model.penalty_weights['penalty_W']}" in repr(model)


def test_smooth_does_no_harm_to_features_in_no_order():
    curves, _, X = spectra(1, 50, observed=1)
    order = np.random.default_rng(0).permutation(50)
    plain, smooth = (
        bssmf(X[order], 4, penalty_W=one, n_init=1, random_state=0) for one in (None, Smooth())
    )
    assert error_of(smooth, curves[order]) < error_of(plain, curves[order])


def test_smooth_counts_a_weighted_sample_as_its_copies():
    X, options = spectra(1, 50, observed=1)[2], {"penalty_W": Smooth(), **SHORT}
    weighted = bssmf(X, 4, sample_weight=np.full(60, 9), **options)
    copied = bssmf(X.repeat(9, axis=1), 4, **options)
    assert weighted.penalty_weights == pytest.approx(copied.penalty_weights, rel=0.2)


def test_smooth_improves_maps_whose_components_are_unknown():
    H, W, X = maps(1)
    plain, smooth = (
        metrics.rmse(model.H[metrics.match_columns(model.W, W)], H)
        for one in (None, Smooth(graph=grid(16)))
        for model in [bssmf(X, 3, penalty_H=one, n_init=1, random_state=0)]
    )
    assert smooth < 0.9 * plain


def test_smooth_does_not_flatten_the_simplex_of_very_noisy_maps():
    _, W, X = maps(20, noise=0.3)
    model = bssmf(X, 3, penalty_H=Smooth(graph=grid(16)), n_init=1, random_state=0)
    found, planted = (np.linalg.svd(np.diff(one))[1] for one in (model.W, W))
    assert_allclose(found, planted, rtol=0.5)


def test_smooth_shares_of_counts_are_nearer_to_planted_ones():
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:20, :20].reshape(2, -1) / 19
    H = np.array([x, y, 2 - x - y]) ** 2
    H /= H.sum(axis=0)
    topics = rng.dirichlet(np.full(50, 0.3), 3).T
    X = rng.poisson(30 * topics @ H)
    plain, smooth = (
        bssmf(X, 3, loss="poisson", known_W=topics, penalty_H=one)
        for one in (None, Smooth(graph=grid(20)))
    )
    assert metrics.rmse(smooth.H, H) < 0.6 * metrics.rmse(plain.H, H)


def test_a_feature_without_entries_follows_its_neighbours():
    _, X, _ = spectra(1)
    X[100] = np.nan
    model = bssmf(X, 4, 0, 1, penalty_W=Smooth(0.1), random_state=0, n_init=1)
    assert_allclose(model.W[100], model.W[[99, 101]].mean(axis=0), atol=5e-3)


def test_neighbouring_pixels_improve_samsons_abundances(data_folder):
    clean, endmembers, truth = datasets.load_samson()
    X = clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape)
    options = {"known_W": endmembers, "sample_scale": True, "loss": "squared", "check": False}
    plain, smooth = (
        bssmf(X, 3, penalty_H=one, **options) for one in (None, Smooth(graph=grid(95)))
    )
    assert metrics.rmse(smooth.H, truth) < 0.8 * metrics.rmse(plain.H, truth)


KINDS = [
    (TABLE, {"penalty_W": Smooth(), "penalty_H": Smooth(graph=RING)}),
    (TABLE, {"penalty_H": Towards(np.linspace(0, 1, 40), 0.2), "solver": "titan"}),
    (COUNTS, {"penalty_W": L2(50), "penalty_H": Smooth(30, RING), "loss": "poisson"}),
]


@pytest.mark.parametrize(("X", "options"), KINDS)
def test_blocks_give_the_answer_of_data_in_memory(X, options):
    blocks = pytest.importorskip("dask.array").from_array(X, chunks=(14, 9))
    whole, cut = (bssmf(one, 3, **options, **SHORT) for one in (X, blocks))
    assert_allclose(cut.H, whole.H, atol=1e-7)
    assert cut.penalty_weights == whole.penalty_weights


@pytest.mark.parametrize(("X", "options"), KINDS)
def test_a_fit_resumes_with_its_own_penalty_and_no_other(X, options, tmp_path):
    whole = bssmf(X, 3, **options, **SHORT)
    options = options | SHORT | {"checkpoint": tmp_path / "fit"}
    bssmf(X, 3, **options, callback=lambda now: now.iteration == 3)
    assert_array_equal(bssmf(X, 3, **options).H, whole.H)
    for other in Smooth(graph=2 * RING), Towards(0.5, 0.2), None:
        with pytest.raises(ValueError, match="another penalty_H"):
            bssmf(X, 3, **options | {"penalty_H": other})


@pytest.mark.parametrize(
    ("fit", "X", "options"),
    [
        (bssmf, TABLE, {"penalty_H": L2(1)}),
        (bssmf, SHADED, {"penalty_H": L2(1), "sample_scale": True, "known_W": W}),
        (bssmf, COUNTS, {"penalty_H": L2(20), "loss": "poisson"}),
        (nmf, SHADED, {"penalty_W": L2(1), "penalty_H": L1(0.5)}),
        (nmf, SHADED, {"penalty_W": L2(1), "penalty_H": L1(0.5), "solver": "titan"}),
        (nmf, COUNTS, {"known_W": 5 * W, "penalty_H": L1(9), "loss": "poisson"}),
    ],
)
def test_transform_repeats_a_separable_penalty(fit, X, options, tmp_path):
    model = fit(X, 3, **options, **EXACT)
    model.save(tmp_path / "model.npz", samples=False)
    for again in model, load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        assert_allclose(
            again.transform(X, solver=options.get("solver", "auto")), model.H, atol=2e-3
        )
        assert again.penalty_weights["penalty_H"] == options["penalty_H"].weight


def test_a_model_with_a_penalty_that_no_file_holds_folds_in_without_it(tmp_path):
    bssmf(TABLE, 3, 0, 1, penalty_H=Towards(0.3, 1.0), **SHORT).save(tmp_path / "model.npz")
    model = load(tmp_path / "model.npz")
    assert_allclose(model.transform(TABLE), bssmf(TABLE, 3, known_W=model.W).H, atol=1e-6)
    with pytest.raises(ValueError, match="does not combine with Smooth or a penalty of your own"):
        standard_errors(model, TABLE)


class Misshapen(Towards):
    def gradient(self, F):
        return F.T


@pytest.mark.parametrize(
    ("fit", "options", "cause"),
    [
        (bssmf, {"penalty_H": L1(1)}, "L1 on H is constant"),
        (bssmf, {"penalty_W": L1(1), "sample_scale": True}, "L1 on W is constant"),
        (bssmf, {"penalty_W": L1(1), "a": -1}, "may be negative"),
        (mf, {"penalty_W": L2(1), "penalty_H": L1(1)}, "may be negative"),
        (nmf, {"penalty_W": L2(1)}, "alone does nothing"),
        (nmf, {"penalty_W": Smooth(), "penalty_H": L2(1)}, "cannot choose its weight"),
        (bssmf, {"penalty_W": L2(1), "known_W": W}, "all of W is known"),
        (bssmf, {"penalty_W": Smooth(graph=RING)}, "40 nodes, but X has 14 features"),
        (bssmf, {"penalty_W": 0.1}, "Give one of bssmf.penalties"),
        (bssmf, {"penalty_W": Smooth}, "Give one of bssmf.penalties"),
        (bssmf, {"penalty_W": Towards(0, -1)}, "penalty_W.lipschitz is -1"),
        (bssmf, {"penalty_W": Misshapen(0, 1)}, r"has shape \(3, 14\)"),
    ],
)
def test_a_penalty_that_cannot_work_is_refused_with_its_cause(fit, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        fit(TABLE, 3, **options)


@pytest.mark.parametrize(
    ("graph", "cause"),
    [(np.ones((2, 3)), "square"), ("grid", "square"), (-RING, "negative"), (np.eye(3), "no edges")],
)
def test_a_bad_graph_is_refused(graph, cause):
    with pytest.raises(ValueError, match=cause):
        Smooth(graph=graph)


def test_a_penalty_is_not_taken_for_overdispersion():
    rng = np.random.default_rng(0)
    Y = 30 * rng.random((40, 3)) @ rng.dirichlet([0.5] * 3, 60).T
    X, both = rng.poisson(Y * rng.gamma(5, 0.2, Y.shape)), {"penalty_W": L2(1), "penalty_H": L2(1)}
    model = nmf(X, 3, loss="negative_binomial", n_init=1, random_state=0, **both)
    assert np.median(model.dispersion) < 0.5  # It is 0.2.
    assert model.reconstruct().mean() > 0.8 * X.mean()


def test_smooth_chooses_no_weight_for_the_mixtures_of_unknown_topics():
    with pytest.raises(ValueError, match="only where all of W is known"):
        bssmf(COUNTS, 3, loss="poisson", penalty_H=Smooth())
