"""`bssmf fit`: factorize a file, and say how well it fits."""

import argparse
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bssmf._cli.arguments import (
    add_groups,
    add_names,
    add_reading,
    at_least,
    check_output,
    fraction,
    groups_of,
    hints_of,
    note_reading,
    rank,
    titles_of,
)
from bssmf._cli.model_flags import add_model_flags, model_keywords, prior_of, scene_keywords
from bssmf._cli.summary import as_json, as_text, doubt_about
from bssmf._model.marks import component_names, components

if TYPE_CHECKING:
    from bssmf._data.labels import Labelled
    from bssmf._files.contents import Contents

_AUTO_RANKS = (1, 2, 3, 5, 10, 20, 40)
_EXAMPLES = """examples:
  bssmf fit ml-1m/ratings.dat -r 10 --bounds 1 5 --holdout 0.1 --names ml-1m/movies.dat -o model.npz
  bssmf fit survey.xlsx -r auto --ignore Comments
  bssmf fit t10k-images-idx3-ubyte.gz -r 20 --json
  bssmf fit ratings.parquet/ -r 20 --scheduler tcp://127.0.0.1:8786 --checkpoint fit.npz"""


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
        help="text, xlsx, Parquet, npy, npz, mtx, mat, IDX, .bed, .h5ad, 10x or ENVI",
    )
    add("-r", "--rank", type=rank, required=True, help="the number of components, or auto")
    add("--n-init", type=at_least(1), metavar="N", help="keep the best of N starts")
    add("--holdout", type=fraction, metavar="SHARE", help="test on this share of the entries")
    add("--seed", type=at_least(0), default=0, help="for the start and the holdout (default: 0)")
    add("--solver", choices=("auto", "titan", "palm"), default="auto", help="default: auto")
    add("--max-iter", type=at_least(1), metavar="N", help="the most outer iterations to run")
    add("--threads", type=at_least(1), metavar="N", help="default: every CPU available")
    add("--json", action="store_true", help="print the summary as one JSON object")
    add("-o", "--output", type=Path, metavar="MODEL", help="save the model to this file")
    add("--checkpoint", type=Path, metavar="FILE", help="save to, and resume from, this file")
    add("--scheduler", metavar="ADDRESS", help="fit Parquet triplets on this Dask cluster")
    add_model_flags(parser)
    add_names(parser)
    add_groups(parser)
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
    if options.scheduler and options.rank == "auto":
        raise ValueError(
            "-r auto does not run on a cluster. Give a number, and try a few with --holdout."
        )
    for path in filter(None, (options.output, options.checkpoint)):
        tables = options.known_w, options.known_h, options.row_features, options.column_features
        check_output(path, options.file, options.names, options.groups, *tables)
    if (
        options.output
        and options.checkpoint
        and options.output.resolve() == options.checkpoint.resolve()
    ):
        raise ValueError("-o would replace the checkpoint. Give the two different names.")
    with _connected(options.scheduler) if options.scheduler else nullcontext():
        summary = _fit_file(options)
    print(as_json(summary) if options.json else as_text(summary))


@contextmanager
def _connected(address: str) -> Iterator[None]:
    if not all(map(find_spec, ("distributed", "pyarrow"))):
        raise ModuleNotFoundError(
            "--scheduler needs Dask and pyarrow. Install bssmf's 'dask' extra."
        )
    from distributed import Client

    from bssmf._blocks.workers import wait_for_a_worker

    try:
        client = Client(address)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {address} ({error}). Start one with 'dask scheduler', "
            "and give the address that it prints."
        ) from None
    with client:
        wait_for_a_worker(client)
        yield


def _read(options: argparse.Namespace) -> tuple["Contents", "Labelled", "Labelled | None"]:
    """Return what the file holds, the part to fit, and the part that is held out."""
    from bssmf._api.split import split_chunks, split_counts, split_entries

    split: Any = split_chunks if options.scheduler else split_entries
    if options.scheduler:
        from bssmf._files.partitioned import read_partitioned as read
    else:
        from bssmf._files.detect import read_file as read  # type: ignore[assignment]

    contents = read(options.file, hints_of(options))
    lists_entries = contents.layout == "triplets" or hasattr(contents.data.matrix, "nnz")
    if (
        options.loss == "poisson"
        and lists_entries
        and not (options.unstored or contents.data.unstored)
    ):
        options.unstored = "zero"
        contents = read(options.file, hints_of(options))
    contents = replace(contents, loss=options.loss or contents.loss)
    if contents.loss == "poisson":
        if options.scheduler and options.holdout:
            raise ValueError("Counts cannot be held out on a cluster. Leave out --holdout.")
        split = split_counts
    if options.holdout:
        train, test = split(contents.data, options.holdout, options.seed)
        return contents, train, test
    return contents, contents.data, None


def _of_kept_rows(test: "Labelled", kept: Any) -> Any:
    from bssmf._data.holdout import take_rows

    return test.matrix if kept is None else take_rows(test.matrix, kept.nonzero()[0])


def _fit_file(options: argparse.Namespace) -> dict[str, Any]:
    from bssmf._api.fit import described_features, fit_data, open_data
    from bssmf._api.known import count_known
    from bssmf._api.selection import select_rank
    from bssmf._cli.scores import held_out_scores
    from bssmf._problem.settings import Settings

    titles = titles_of(options)
    contents, train, test = _read(options)
    loss = contents.loss
    groups = groups_of(options, train.column_labels, train.shape[1], contents.sample_table)
    start = time.perf_counter()
    given: dict[str, Any] = model_keywords(options, contents) | {
        "solver": options.solver,
        "n_init": options.n_init or 1,
    }
    given |= {
        "max_iter": options.max_iter,
        "n_threads": options.threads,
        "random_state": options.seed,
    }
    r, tried = options.rank, {}
    settings = Settings("bssmf", 1 if r == "auto" else r, checkpoint=options.checkpoint, **given)
    with open_data(train, None, settings) as data:
        trained, chosen = data.blocks.summary, scene_keywords(options, contents, data.blocks)
        given, settings = given | chosen, replace(settings, **chosen)
        prior = given["prior"] = prior_of(options, given, data.blocks)
        tables = settings.row_features, settings.column_features
        described = described_features(data.blocks.shape, data.known.given, *tables)
        given, settings = given | described, replace(settings, **described)
        by_default = (
            contents.bounds if options.known_w is None or loss == "binomial" else (None, None)
        )
        a, b = options.bounds or ((0.0, math.inf) if settings.scaled else by_default)
        if r == "auto":
            known = count_known(data.known)
            ranks = [known + k for k in (0, *_AUTO_RANKS) if known + k and k <= min(train.shape)]
            ranks = ranks[:1] if np.ndim(data.known.H) == 2 else ranks
            selection = select_rank(train, ranks, a, b, **given)
            r, tried = selection.best, dict(zip(ranks, selection.mean.tolist(), strict=True))
        model = fit_data(data, a, b, replace(settings, rank=r, prior=prior))
    seconds = time.perf_counter() - start
    if a is None and prior and len(set(model.a)) == len(set(model.b)) == 1:
        a, b = float(model.a[0]), float(model.b[0])
    scores = (
        {}
        if test is None
        else held_out_scores(model, trained, _of_kept_rows(test, data.known.kept), options.holdout)
    )

    summary = {
        "file": str(options.file),
        "read_as": contents.description,
        "n_features": len(model.W),
        "n_samples": train.shape[1],
        "n_observed": trained.n_observed + (loss != "poisson") * scores.get("n_test", 0),
        "rank": r,
        "prior": prior,
        "bounds": [a, b],
        "bounds_on": options.bounds_on,
        **{name: table and list(map(str, table.features)) for name, table in described.items()},
        "n_iter": int(model.n_iter),
        "converged": bool(model.converged),
        "seconds": round(seconds, 3),
        "loss": loss,
        "sample_scale": settings.scaled,
        "archetypal": settings.archetypal,
        "min_volume": settings.min_volume,
        "chosen_for_a_scene": chosen,
        "ambiguity": doubt_about(model),
        "log_likelihood": model.log_likelihood,
        "train_rmse": None,
    }
    measure = model._about.error_name.lower()
    summary[f"train_{measure}"] = model._about.error(model.loss)
    if tried:
        summary[f"rank_{measure}"] = tried
    summary |= scores
    notes: dict[str, Any] = {"read_as": contents.description, **scores, **groups}
    notes |= {
        "layout": contents.layout,
        "samples": options.samples,
        "reading": note_reading(options),
        "image_shape": contents.image_shape,
    }
    notes["users_are_features"] = contents.layout == "triplets" and options.samples == "columns"
    model = replace(
        model, _notes=model._notes | notes | {"titles": titles or model._notes.get("titles", {})}
    )
    summary["components"] = [
        {
            "name": name,
            "share": share,
            "high": [mark.name for mark in high],
            "low": [mark.name for mark in low],
        }
        for name, (share, high, low) in zip(
            component_names(model), components(model, 3), strict=True
        )
    ]
    if options.output:
        model.save(options.output)
        summary["saved"] = str(options.output)
    return summary
