"""The learned prior against tuned recommenders. Only the last two cases time anything."""

import json
from functools import cache, partial
from itertools import product
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks import data
from benchmarks.measure import THREADS, installed, peak_bytes, timed, trace, until
from benchmarks.speed import FIXED
from bssmf import bssmf, metrics, mf, nmf, split_entries

# How far below the best of cmfrec our error must be.
MARGINS = {"ml-100k": 0.012, "ml-latest-small": 0.012, "ml-1m": 0}


@cache
def _split(smoke, name, seed):
    X = (data.small_ratings if smoke else data.ratings)(name)
    train, test = split_entries(X, 0.1, seed)
    return train, test.tocoo(), (X.data.min(), X.data.max())


@cache
def _model(smoke, name, seed, rank=20):
    train, _, bounds = _split(smoke, name, seed)
    return bssmf(train, rank // 5 if smoke else rank, *bounds, prior="learned", **FIXED)


def _rmse(predicted, test, bounds):
    return metrics.rmse(test.data, np.clip(predicted, *bounds))


def _error(model, test, bounds):
    return _rmse(np.einsum("ek,ke->e", model.W[test.row], model.H[:, test.col]), test, bounds)


def _names(bench):
    return bench.size(list(MARGINS), ["ml-1m"])


def _judge(bench, case, ours, other, margin):
    """Record an error that must be at most the other's plus `margin`."""
    row = {"case": case, "ours": f"{ours:.4f}", "other": f"{other:.4f}"}
    row |= {"difference": f"{ours - other:+.4f}", "target": f"≤ {margin:+.3f}"}
    bench.record("Test RMSE", **row, met=bool(ours <= other + margin))


def _cmfrec(by_user, **settings):
    from cmfrec import CMF

    peer = CMF(use_float=False, nthreads=THREADS, precompute_for_predictions=False, **settings)
    with threadpool_limits(1, "blas"):  # It runs its own threads.
        return peer.fit(by_user)


def _by_user(train):
    return sparse.coo_matrix(train.T)


def _cmfrec_error(peer, test, bounds):
    return _rmse(np.nan_to_num(peer.predict(test.col, test.row), nan=peer.glob_mean_), test, bounds)


def _tuned(bench, name, implicit):
    """Return cmfrec's best settings. They are chosen on the first test set, which favours it."""
    file = bench.folder / f"cmfrec-{name}-{'implicit' if implicit else 'plain'}.json"
    if not file.exists():
        train, test, bounds = _split(bench.smoke, name, 0)
        grid = []
        for k, penalty in bench.size(
            product((10, 20, 50), (4.0, 7.0, 10.0, 15.0, 22.0)), [(3, 10.0)]
        ):
            settings = {"k": k, "lambda_": penalty, "add_implicit_features": implicit}
            error = _cmfrec_error(_cmfrec(_by_user(train), **settings), test, bounds)
            grid.append({"settings": settings, "error": error})
        file.write_text(json.dumps(grid, indent=1))
    return min(json.loads(file.read_text()), key=lambda point: point["error"])["settings"]


def accuracy(bench):
    if not installed("cmfrec"):
        return
    for name in _names(bench):
        winners = [_tuned(bench, name, implicit) for implicit in (False, True)]
        errors = []
        for seed in range(bench.size(3, 1)):
            train, *test = _split(bench.smoke, name, seed)
            theirs = [_cmfrec_error(_cmfrec(_by_user(train), **best), *test) for best in winners]
            errors.append([_error(_model(bench.smoke, name, seed), *test), *theirs])
        ours, *theirs = np.mean(errors, axis=0)
        _judge(bench, f"{name}, r = 20, against the best cmfrec", ours, min(theirs), -MARGINS[name])
        for best, error in zip(winners, theirs, strict=True):
            bench.record(
                "Tuned cmfrec",
                data=name,
                **{key: str(v) for key, v in best.items()},
                RMSE=f"{error:.4f}",
            )


def high_rank(bench):
    for name in _names(bench):
        _, *test = _split(bench.smoke, name, 0)
        high, usual = _model(bench.smoke, name, 0, 50), _model(bench.smoke, name, 0)
        case = f"{name}, first split: r = 50 against r = 20"
        _judge(bench, case, _error(high, *test), _error(usual, *test), 0.003)


def new_users(bench):
    for name, count in bench.size({"ml-100k": 50, "ml-1m": 500}, {"ml-1m": 20}).items():
        X = bench.size(data.ratings, data.small_ratings)(name)
        bounded, errors = partial(bssmf, a=1, b=5), {}
        rivals = list(
            product(
                {"BSSMF": bounded, "NMF": nmf, "MF": mf}.items(),
                bench.size((1, 2, 5, 10, 20), (2,)),
            )
        )
        for seed in range(bench.size(3, 1)):
            train, known, hidden = data.new_users(X, count, seed)
            models = {"ours": bounded(train, bench.size(20, 4), prior="learned", **FIXED)}
            for (kind, fit), r in rivals:
                models[f"{kind}, r = {r}"] = fit(
                    train, r, solver="titan", max_iter=200, tol=0, **FIXED
                )
            for label, model in models.items():
                H = model.transform(known, n_threads=THREADS)
                if label != "ours":  # Stopping early, as the paper does, may beat the exact answer.
                    early = model.transform(known, solver="titan", max_iter=200, n_threads=THREADS)
                    error = _rmse((model.W @ early)[hidden.row, hidden.col], hidden, (1, 5))
                    errors.setdefault(f"{label}, 200 steps", []).append(error)
                error = _rmse((model.W @ H)[hidden.row, hidden.col], hidden, (1, 5))
                errors.setdefault(label, []).append(error)
        means = {label: np.mean(values) for label, values in errors.items()}
        ours, best = means.pop("ours"), min(means, key=means.get)
        _judge(
            bench,
            f"{name}, new users, against Algorithm 1's best ({best})",
            ours,
            means[best],
            -0.015,
        )


def missing_at_random(bench):
    rng = np.random.default_rng(0)
    m, n = bench.size((500, 2000), (60, 100))
    made_up = rng.uniform(0.2, 0.8, (m, 10)) @ rng.dirichlet(np.full(10, 0.3), n).T
    sets = {
        "MNIST 10,000, half hidden": (bench.size(data.digits, data.small_digits)(10_000), 0.5, 20),
        "Synthetic, 80% hidden": ((made_up + rng.normal(0, 0.05, (m, n))).clip(0, 1), 0.8, 10),
    }
    for name, (X, share, rank) in sets.items():
        hidden = rng.random(X.shape) < share
        fit = partial(bssmf, X, bench.size(rank, 2), 0, 1, ~hidden, **FIXED)
        with patch("bssmf._solvers.learned.pattern.MOST_VECTORS", 0):
            featureless = fit(prior="learned")
        models = fit(prior="learned"), fit(), featureless
        ours, plain, bare = (
            np.sqrt(np.mean((model.reconstruct() - X)[hidden] ** 2)) for model in models
        )
        _judge(bench, f"{name}: against no prior", ours, plain, 0)
        _judge(bench, f"{name}: against a prior without the pattern's vectors", ours, bare, 0.002)


def intervals(bench):
    for name in _names(bench):
        shares = []
        for seed in range(bench.size(3, 1)):
            train, test, _ = _split(bench.smoke, name, seed)
            mean, std = _model(bench.smoke, name, seed).predict(test.row, test.col, return_std=True)
            inside = np.abs(test.data - mean) <= 1.645 * std
            counts = np.bincount(train.indices, minlength=train.shape[1])
            thin = counts[test.col] <= np.quantile(counts, 0.1)
            shares.append([inside.mean(), inside[thin].mean()])
        everyone, fewest = np.mean(shares, axis=0)
        row = {"data": name, "all (target 88% to 92%)": f"{everyone:.1%}"}
        row["the tenth of users with the fewest ratings (85% to 95%)"] = f"{fewest:.1%}"
        met = bool(0.88 <= everyone <= 0.92 and 0.85 <= fewest <= 0.95)
        bench.record("Coverage of 90% intervals", **row, met=met)


def recall(bench):
    """The share of a user's held-out ratings of 4 or more that are in their list of 10."""
    for name in _names(bench):
        train, test, _ = _split(bench.smoke, name, 0)
        liked = test.T.toarray() >= 4
        popularity = np.where(train.T.toarray() > 0, -1, np.diff(train.indptr))
        lists = {
            "ours": _model(bench.smoke, name, 0).recommend_all(10, n_threads=THREADS).positions,
            "most rated": np.argpartition(-popularity, 10)[:, :10],
        }
        counts, row = liked.sum(axis=1), {}
        for label, films in lists.items():
            hits = (np.take_along_axis(liked, films, axis=1) & (films >= 0)).sum(axis=1)
            row[label] = float(np.mean(hits[counts > 0] / counts[counts > 0]))
        bench.record("Recall@10 of held-out ratings of 4 or more", data=name, **row)


def prior_memory(bench):
    train, _, bounds = _split(bench.smoke, "ml-1m", 0)
    for r in bench.size((10, 20, 50), (4,)):
        fit = partial(bssmf, train, r, *bounds, prior="learned", max_iter=8, tol=0, **FIXED)
        fit()  # The compiler's memory is not the fit's.
        formula = sum(train.shape) * (12 * r**2 + 60 * r + 2000) + 20 * train.nnz
        row = {"peak": peak_bytes(fit) / 1e6, "the documented formula": formula / 1e6}
        bench.record("Memory of the learned prior, ml-1m (MB)", r=r, **row)


def _cmfrec_runs(bench, train, test, bounds):
    by_user = _by_user(train)
    for label, implicit in ("tuned cmfrec", False), ("tuned cmfrec, implicit features", True):
        fit = partial(_cmfrec, by_user, **_tuned(bench, "ml-1m", implicit))
        runs = [partial(fit, niter=count) for count in (2, 4, 10)]
        yield label, runs, lambda peer: _cmfrec_error(peer, test, bounds)


def _surprise_runs(_bench, train, test, bounds):
    from surprise import SVD, Dataset, Reader

    entries = train.tocoo()
    frame = pd.DataFrame({"user": entries.col, "item": entries.row, "rating": entries.data})
    frame = frame.sample(frac=1, random_state=0)  # Its gradient steps suffer from sorted entries.
    ready = Dataset.load_from_df(frame, Reader(rating_scale=bounds)).build_full_trainset()

    def score(peer):
        pairs = zip(test.col.tolist(), test.row.tolist(), strict=True)
        return _rmse([peer.predict(*pair).est for pair in pairs], test, bounds)

    runs = [partial(SVD(n_epochs=count, random_state=0).fit, ready) for count in (5, 10, 20)]
    yield "Surprise's default SVD", runs, score


def time_to_accuracy(bench):
    """A peer's last run is its default length. Converting the data for it is not timed."""
    train, test, bounds = _split(bench.smoke, "ml-1m", 0)
    fit = partial(bssmf, train, bench.size(20, 4), *bounds, prior="learned", **FIXED)
    score = partial(_error, test=test, bounds=bounds)
    draw = partial(bench.curve, "Test RMSE against time, ml-1m", axes=("seconds", "test RMSE"))
    fit()
    times, errors = trace(fit, score)
    draw("bssmf, learned prior", times, errors)
    targets = {"tuned cmfrec": 1, "Surprise's default SVD": 10}
    peers = {"cmfrec": _cmfrec_runs, "surprise": _surprise_runs}
    for package in filter(installed, peers):
        for label, runs, score_peer in peers[package](bench, train, test, bounds):
            points = [(seconds, score_peer(peer)) for seconds, peer in map(timed, runs)]
            draw(label, *zip(*points, strict=True))
            if label not in targets:
                continue
            (theirs, goal), ours = points[-1], np.inf
            if errors.min() <= goal:
                shortest = until(fit, lambda model, goal=goal: score(model) <= goal)
                ours, theirs = bench.race(shortest, runs[-1], rounds=3, warm=False)
            case = f"ml-1m: to the test RMSE of {label}, {goal:.3f}"
            bench.compare(case, ours, theirs, at_least=targets[label])


def recommend_all(bench):
    if not installed("implicit"):
        return
    from implicit.cpu.als import AlternatingLeastSquares

    train, _, bounds = _split(bench.smoke, "ml-1m", 0)
    train, rank = train.astype(np.float32), bench.size(20, 4)  # Its ranking is in float32.
    model = bssmf(train, rank, *bounds, prior="learned", **FIXED)
    with threadpool_limits(1, "blas"):  # As it advises: it runs its own threads.
        peer = AlternatingLeastSquares(rank, num_threads=THREADS)
        peer.user_factors, peer.item_factors = model.H.T.copy(), model.W.copy()
        theirs = partial(peer.recommend, np.arange(train.shape[1]), sparse.csr_matrix(train.T), 10)
        ours = partial(model.recommend_all, 10, n_threads=THREADS)
        assert np.allclose(ours().scores, theirs()[1].clip(*bounds), atol=1e-4)
        times = bench.race(ours, theirs)
    case = f"ml-1m, r = {rank}, float32: `recommend_all`, against `implicit`"
    bench.compare(case, *times, at_least=1)


CASES = [
    accuracy,
    high_rank,
    new_users,
    missing_at_random,
    intervals,
    recall,
    prior_memory,
    time_to_accuracy,
    recommend_all,
]
