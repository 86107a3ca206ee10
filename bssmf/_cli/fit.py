"""`bssmf fit`: factorize a file, and say how well it fits."""

import argparse
import json
import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from bssmf._about import components
from bssmf._cli.arguments import (
    add_names,
    add_reading,
    at_least,
    check_output,
    fraction,
    hints_of,
    rank,
)

_AUTO_RANKS = (1, 2, 3, 5, 10, 20, 40)
_EXAMPLES = """examples:
  bssmf fit ml-1m/ratings.dat -r 10 --bounds 1 5 --holdout 0.1 --names ml-1m/movies.dat -o model.npz
  bssmf fit survey.xlsx -r auto --ignore Comments
  bssmf fit t10k-images-idx3-ubyte.gz -r 20 --json"""


def register(subcommands: Any) -> None:
    """Add this subcommand to the parser."""
    parser = subcommands.add_parser(
        "fit",
        help="factorize a file of ratings, a table or an array",
        description="Factorize ratings (user, item, rating), a wide table or an array.",
        epilog=_EXAMPLES,
    )
    add = parser.add_argument
    add(
        "file",
        type=Path,
        metavar="FILE",
        help="text, xlsx, Parquet, npy, npz, mtx, mat or IDX; may be gzipped",
    )
    add("-r", "--rank", type=rank, required=True, help="the number of components, or auto")
    add(
        "--prior",
        choices=("auto", "learned", "none"),
        default="auto",
        help="auto (the default) learns one if entries are missing",
    )
    add(
        "--bounds",
        type=float,
        nargs=2,
        metavar=("A", "B"),
        help="default: the file's range; in a table, each feature's",
    )
    add("--holdout", type=fraction, metavar="SHARE", help="test on this share of the entries")
    add("--seed", type=at_least(0), default=0, help="for the start and the holdout (default: 0)")
    add("--solver", choices=("auto", "titan", "palm"), default="auto", help="default: auto")
    add("--max-iter", type=at_least(1), metavar="N", help="the most outer iterations to run")
    add("--threads", type=at_least(1), metavar="N", help="default: every CPU available")
    add("--json", action="store_true", help="print the summary as one JSON object")
    add("-o", "--output", type=Path, metavar="MODEL", help="save the model to this file")
    add_names(parser)
    add_reading(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    """Read, fit, and print the summary."""
    if options.bounds and not options.bounds[0] <= options.bounds[1]:
        raise ValueError("--bounds A B needs two numbers with A <= B. Give the lower one first.")
    if options.prior == "learned" and options.solver != "auto":
        raise ValueError(
            f"--solver {options.solver} cannot learn a prior. Leave out --solver or --prior."
        )
    if options.output:
        check_output(options.output, options.file, options.names)
    summary = _fit_file(options)
    print(_as_json(summary) if options.json else _as_text(summary))


def _fit_file(options: argparse.Namespace) -> dict[str, Any]:
    from bssmf._cli.scores import count_observed, mean_fill_rmse, model_rmse
    from bssmf._files import read_file
    from bssmf._files.titles import read_titles
    from bssmf._fit import bssmf
    from bssmf._selection import select_rank
    from bssmf._split import split_entries

    titles = read_titles(options.names) if options.names else {}
    contents = read_file(options.file, hints_of(options))
    a, b = options.bounds or contents.bounds
    train, test = contents.data, None
    if options.holdout:
        train, test = split_entries(contents.data, options.holdout, options.seed)

    limits = {"max_iter": options.max_iter, "n_threads": options.threads}
    given = {name: value for name, value in limits.items() if value is not None}
    missing = count_observed(train) < math.prod(train.shape)
    by_default = options.prior == "auto" and options.solver == "auto" and missing
    prior = "learned" if by_default or options.prior == "learned" else None
    given |= {"solver": options.solver, "prior": prior, "random_state": options.seed}
    start = time.perf_counter()
    r, tried = options.rank, {}
    if r == "auto":
        ranks = [k for k in _AUTO_RANKS if k <= min(train.shape)]
        selection = select_rank(train, ranks, a, b, **given)
        r, tried = selection.best, dict(zip(ranks, selection.mean.tolist(), strict=True))
    model = bssmf(train, r, a, b, **given)
    seconds = time.perf_counter() - start

    summary = {
        "file": str(options.file),
        "read_as": contents.description,
        "n_features": train.shape[0],
        "n_samples": train.shape[1],
        "n_observed": count_observed(contents.data),
        "rank": r,
        "prior": prior,
        "bounds": [a, b],
        "n_iter": int(model.n_iter),
        "converged": bool(model.converged),
        "seconds": round(seconds, 3),
        "train_rmse": model._about.rmse(model.loss),
    }
    if tried:
        summary["rank_rmse"] = tried
    if test is not None:
        summary["n_test"] = count_observed(test)
        summary["test_rmse"] = model_rmse(model, test)
        summary["baseline_rmse"] = mean_fill_rmse(train, test)
    notes: dict[str, Any] = {
        name: summary[name] for name in ("read_as", "test_rmse", "baseline_rmse") if name in summary
    }
    notes |= {
        "layout": contents.layout,
        "samples": options.samples,
        "image_shape": contents.image_shape,
    }
    notes["users_are_features"] = contents.layout == "triplets" and options.samples == "columns"
    model = replace(model, _notes=notes | {"titles": titles})
    summary["components"] = [
        {"share": share, "high": [mark.name for mark in high], "low": [mark.name for mark in low]}
        for share, high, low in components(model, 3)
    ]
    if options.output:
        model.save(options.output)
        summary["saved"] = str(options.output)
    return summary


def _as_json(summary: dict[str, Any]) -> str:
    # JSON has no infinity.
    bounds = [
        bound if bound is not None and math.isfinite(bound) else None for bound in summary["bounds"]
    ]
    return json.dumps(summary | {"bounds": bounds})


def _as_text(summary: dict[str, Any]) -> str:
    lines = [
        "File        {file}",
        "Read as     {read_as}",
        "Data        {n_features:,} features x {n_samples:,} samples, {n_observed:,} observed",
        "Model       rank {rank}, bounds "
        + (
            "each feature's own range"
            if summary["bounds"][0] is None
            else "{bounds[0]:g} to {bounds[1]:g}"
        ),
        "Prior       " + ("learned (--prior none turns it off)" if summary["prior"] else "none"),
        "Fit         {n_iter:,} iterations in {seconds:.1f} s, {ending}",
        "Train RMSE  {train_rmse:.4g}",
    ]
    if "rank_rmse" in summary:
        tried = ", ".join(f"{r}: {error:.4g}" for r, error in summary["rank_rmse"].items())
        lines.insert(3, f"Ranks       held-out RMSE at {tried}")
    if "test_rmse" in summary:
        lines.append(
            "Test RMSE   {test_rmse:.4g} on {n_test:,} held-out entries "
            "(each feature's mean: {baseline_rmse:.4g})"
        )
    ending = "converged" if summary["converged"] else "not converged"
    lines = [
        line.format(**summary, ending=ending)
        for line in lines + ["Saved       {saved}"] * ("saved" in summary)
    ]
    for k, component in enumerate(summary["components"]):
        lines.append(f"\nComponent {k}, {component['share']:.0%} of the mix")
        lines += [
            f"  {side:4}  {'; '.join(component[side])}"
            for side in ("high", "low")
            if component[side]
        ]
    # A label must not steer the terminal.
    return "".join(
        letter if letter.isprintable() or letter == "\n" else " " for letter in "\n".join(lines)
    )
