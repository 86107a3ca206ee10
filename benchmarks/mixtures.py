"""Archetypes against their peers, the settings for a scene, error bars, and references."""

from functools import partial
from importlib.util import find_spec

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import data, scenes
from benchmarks.measure import THREADS, peak_bytes, timed, trace, until
from benchmarks.single import bssmf
from bssmf import metrics, read, standard_errors
from bssmf._files.download import data_folder

fit = partial(bssmf, n_threads=THREADS, random_state=0)


def _spams(X, rank, **settings):
    import spams

    with threadpool_limits(1, "blas"):  # SPAMS runs its own threads.
        W, H, _ = spams.archetypalAnalysis(
            np.asfortranarray(X), p=rank, returnAB=True, numThreads=THREADS, **settings
        )
    return W @ H


def _partipy(X, rank):
    """It computes in float32, and compiles on its first call."""
    from partipy import AA

    AA(rank).fit(X[:, :100].T.astype(np.float32, order="C"))
    seconds, peer = timed(partial(AA(rank).fit, X.T.astype(np.float32, order="C")))
    return {"seconds": seconds, "loss": 0.5 * float(np.square(X.T - peer.A @ peer.Z).sum())}


PEERS = {
    "spams": {},
    **{
        f"spams, {steps} active-set steps": {"stepsFISTA": 0, "stepsAS": steps}
        for steps in (25, 100)
    },
}


def _run(peer, X, rank):
    seconds, product = timed(partial(_spams, X, rank, **PEERS[peer]))
    return {"seconds": seconds, "loss": 0.5 * float(np.square(X - product).sum())}


def archetypal_analysis(bench):
    cases = (
        [("digits", data.small_digits(0), 5)]
        if bench.smoke
        else [("Samson", data.samson(), 3), ("10,000 digits", data.digits(10_000), 20)]
    )
    for name, X, rank in cases:
        ours, job = partial(fit, X, rank, archetypal=True), f"Archetypes of {name}, r = {rank}"
        seconds, loss = bench.race(ours, rounds=3)[0], ours().loss
        runs = {
            peer: bench.kept(f"{peer} on {name}", partial(_run, peer, X, rank), find_spec("spams"))
            for peer in list(PEERS)[: None if name == "Samson" else 1]
        }
        partipy = partial(_partipy, X, rank), find_spec("partipy")
        other = name == "Samson" and bench.kept(f"partipy on {name}", *partipy)  # It is slow.
        for peer, run in ("ParTIpy", other), ("SPAMS", runs["spams"]):
            if run:
                sides = (seconds, f"{loss:,.1f}"), (run["seconds"], f"{run['loss']:,.1f}")
                bench.defaults(job, peer, "loss", *sides)
        if not runs["spams"]:
            continue
        good = {peer: run["seconds"] for peer, run in runs.items() if run["loss"] <= 1.01 * loss}
        if good:
            peer = min(good, key=good.get)
            bench.compare(f"{job}, against {peer}", seconds, good[peer], at_least=20)
        if good and len(runs) > 1:
            quickest = until(ours, lambda model, loss=loss: model.loss <= 1.01 * loss)
            bench.same_quality(
                f"{job}: within 1% of our loss", peer, bench.race(quickest)[0], good[peer]
            )


def many_samples(bench):
    rng, rows = np.random.default_rng(0), []
    for n in bench.size((10_000, 100_000), (100, 1000)):
        X = rng.random((50, 10)) @ rng.dirichlet(
            np.full(10, 0.5), n
        ).T + 0.02 * rng.standard_normal((50, n))
        short = partial(fit, X, 10, archetypal=True, max_iter=20, tol=0)
        rows.append([np.median(np.diff(trace(short)[0])), peak_bytes(short) / 1e6])
    for name, small, large in zip(("an iteration", "peak megabytes"), *rows, strict=True):
        bench.compare(
            f"archetypes of 100,000 × 50, against 10,000: {name}",
            float(large),
            float(small),
            at_most=12,
        )


SETTINGS = {
    "`sample_scale` alone": {},
    "with `min_volume=0.3`": {"min_volume": 0.3},
    "with `min_volume=1`": {"min_volume": 1},
    "with `min_volume=3`": {"min_volume": 3},
    "with `archetypal`": {"archetypal": True},
    "the same, with a search": {"archetypal": True, "n_init": "search"},
}


def scene_settings(bench):
    if bench.smoke:
        library = np.random.default_rng(0).random((30, 4))
        family = [
            ("plain", pure, *scenes.scene(library, "plain", pure, 0, 200)) for pure in (True, False)
        ]
    else:
        family = list(scenes.family(pixels=3000))
    pure = np.array([scene[1] for scene in family])
    for name, settings in SETTINGS.items():
        unmix = partial(fit, sample_scale=True, max_iter=bench.size(100, 5), tol=0, **settings)
        angles = np.array(
            [metrics.spectral_angle(unmix(X, W.shape[1]).W, W) for *_, X, W in family]
        )
        row = {
            "with pure pixels": angles[pure].mean(),
            "without": angles[~pure].mean(),
            "worst": angles.max(),
        }
        if not bench.smoke:
            row |= dict(
                zip(
                    ("Samson", "its abundances' RMSE"),
                    scenes.samson_scores(unmix(data.samson(), 3)),
                    strict=True,
                )
            )
        bench.record("Scenes: the mean spectral angle, in radians", settings=name, **row)


def error_bars(bench):
    if bench.smoke:
        return
    X = read(data_folder() / "hapmap3/hapmap3.bed")
    once = partial(fit, X, 3, loss="binomial")
    times = bench.race(partial(standard_errors, once(), X, n_threads=THREADS), once, rounds=3)
    bench.compare("hapmap3, K = 3: 100 resamples, against one fit", *times, at_most=20)


def references(bench):
    if bench.smoke:
        return
    for folder in "references", "expression":
        for path in sorted((data_folder() / folder).glob("*.npz")):
            X, W, groups, truth = map(np.load(path).get, ("X", "W", "groups", "truth"))
            row = {}
            for name, check in ("all genes", False), ("default", True):
                model = fit(X, W.shape[1], loss="poisson", known_W=W, check=check)
                totals = (groups @ model.H).sum(axis=0)
                shares = groups @ model.H / totals
                row[name] = f"{100 * metrics.rmse(truth, shares):.2f}"
            errors = standard_errors(model, X, random_state=0, check=False)
            covered = np.abs(shares - truth) <= 1.96 * np.sqrt(groups @ errors**2) / totals
            row["within 1.96 errors"] = f"{covered.mean():.0%}"
            bench.record(
                "References: the RMSE of the proportions, in points", data=path.stem, **row
            )


CASES = [archetypal_analysis, many_samples, scene_settings, error_bars, references]
