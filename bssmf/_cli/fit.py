"""`bssmf fit`: factorize a file, and say how well it fits."""

import argparse
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bssmf._api.alignment import align_known, count_known
from bssmf._api.choices import chosen_for, open_data
from bssmf._api.fit import fit_data
from bssmf._api.selection import RankSelection, select_rank
from bssmf._api.split import split_chunks, split_counts, split_entries
from bssmf._cli.arguments import (
    add_check,
    add_groups,
    add_names,
    add_reading,
    at_least,
    fraction,
    groups_of,
    hints_of,
    note_reading,
    rank,
    starts,
    titles_of,
)
from bssmf._cli.model_flags import add_model_flags, model_keywords
from bssmf._cli.output import CHECKPOINT, MODEL
from bssmf._cli.summary import as_json, as_text, held_by, summarise
from bssmf._common.outputs import check_output
from bssmf._common.resources import timing_the_compiler
from bssmf._data.counts import with_its_zeros
from bssmf._data.holdout import take_rows
from bssmf._data.labels import take_labels
from bssmf._fields.genotypes import populations_among
from bssmf._model import Fitted, as_factorization
from bssmf._problem.losses import LOSSES
from bssmf._setup.settings import Settings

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
        help="text, xlsx, Parquet, npy, npz, mtx, mat, IDX, genotypes, .h5ad, 10x or ENVI",
    )
    add(
        "-r",
        "--rank",
        type=rank,
        required=True,
        help="the number of components; or a range such as 3-10, or auto, to choose it",
    )
    add(
        "--n-init",
        type=starts,
        default="auto",
        metavar="N",
        help="keep the best of N starts, or 'search' (the default, if that is quick)",
    )
    add("--holdout", type=fraction, metavar="SHARE", help="test on this share of the entries")
    add("--seed", type=at_least(0), default=0, help="for the start and the holdout (default: 0)")
    add("--solver", choices=("auto", "titan", "palm"), default="auto", help="default: auto")
    add("--max-iter", type=at_least(1), metavar="N", help="the most outer iterations to run")
    add("--tol", type=float, metavar="SHARE", help="stop at a smaller gain than this")
    add_check(parser)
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
    if options.scheduler and not isinstance(options.rank, int):
        raise ValueError(
            "-r auto does not run on a cluster. Give a number, and try a few with --holdout."
        )
    if options.scheduler and options.uncertainty:
        raise ValueError("--uncertainty does not run on a cluster. Leave out one of them.")
    if (
        options.output
        and options.checkpoint
        and options.output.resolve() == options.checkpoint.resolve()
    ):
        raise ValueError("-o would replace the checkpoint. Give the two different names.")
    inputs = [options.file, options.names, options.groups, options.uncertainty, options.known_w]
    inputs += [options.batch, options.known_h, options.row_features, options.column_features]
    for path, kind in (options.output, MODEL), (options.checkpoint, CHECKPOINT):
        if path:
            check_output(path, kind, *inputs)
    with _connected(options.scheduler) if options.scheduler else nullcontext():
        model, summary = _fit_file(options)
    try:
        if options.output:
            as_factorization(model).save(options.output)
            summary |= {"saved": str(options.output), "holds": held_by(model)}
    finally:  # A full disk must not cost the summary too.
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


def _read(options: argparse.Namespace) -> tuple["Contents", Any]:
    """Return what the file holds, and the weights of its entries."""
    if options.scheduler:
        from bssmf._files.partitioned import read_partitioned as read
    else:
        from bssmf._files.detect import read_file as read  # type: ignore[assignment]

    counts = options.loss in LOSSES and LOSSES[options.loss].unstored == "zero"
    hints = replace(hints_of(options), counts=counts)
    if options.known_w or options.known_h:
        hints = hints.with_optional_names()
    contents = read(options.file, hints)
    # The model keeps these flags, to read new samples as this file was read.
    options.ignore_known = hints.ignore_if_present
    if contents.absent:
        options.ignore = [name for name in options.ignore if name not in contents.absent]
    if counts and contents.data.unstored == "zero":
        options.unstored = "zero"
        if contents.clicks:
            options.duplicates = options.duplicates or "sum"
    only_ones = contents.clicks and options.duplicates != "sum" and options.unstored != "zero"
    if only_ones and (options.holdout or not isinstance(options.rank, int)):
        raise ValueError(
            "Every click is a 1, so held-out ones test nothing. For 'bssmf recommend', give -r 1 "
            "and no holdout. For components of the clicks, give --loss poisson."
        )
    if not options.uncertainty:
        return contents, None
    from bssmf._files.references import read_weights

    variable = options.uncertainty_variable
    return contents, read_weights(options.uncertainty, contents.data, hints, variable)


def _held_out(
    options: argparse.Namespace, data: "Labelled", weights: Any, settings: Settings
) -> tuple["Labelled", "Labelled", Settings]:
    """Return the part to fit and the part to test on. All the data chooses the loss first."""
    whole = chosen_for(data, weights, settings)
    for name in whole.reasons.keys() & {"loss", "unstored"}:
        settings = settings.choosing(whole.reasons[name], **{name: whole.chosen[name]})
    loss, unstored = whole.loss_type, whole.unstored
    data = replace(data, unstored=unstored or data.unstored)
    split: Any = split_chunks if options.scheduler else split_entries
    if loss.holds_out == "counts":
        if options.scheduler:
            raise ValueError("Counts cannot be held out on a cluster. Leave out --holdout.")
        split = split_counts
    elif loss.counts and data.unstored == "zero" and not options.scheduler:
        data = replace(data, matrix=with_its_zeros(data.matrix), unstored=None)
    train, test = split(data, options.holdout, options.seed)
    return train, test, settings


def _ranks(options: argparse.Namespace, data: "Labelled", keywords: dict[str, Any]) -> Any:
    """Return the ranks to choose among."""
    if isinstance(options.rank, int):
        return [options.rank]
    if options.rank != "auto":
        return options.rank
    with warnings.catch_warnings():  # The fit gives them.
        warnings.simplefilter("ignore")
        settings = align_known(
            take_labels(data, None), Settings.of("bssmf", 1, None, None, keywords)
        )[1]
    least = count_known(settings)
    ranks = [least + k for k in (0, *_AUTO_RANKS) if least + k and k <= min(data.shape)]
    return ranks[:1] if np.ndim(settings.known_H) == 2 else ranks


def _notes_on(selection: RankSelection) -> dict[str, Any]:
    assert selection.recurring is not None
    ranks = selection.ranks.tolist()
    return {
        f"rank_{selection.measure.lower()}": dict(zip(ranks, selection.mean.tolist(), strict=True)),
        "rank_recurring": dict(zip(map(str, ranks), selection.recurring.tolist(), strict=True)),
        "rank_still_falling": selection.still_falling and selection.chosen == selection.best,
    }


def _fit_file(options: argparse.Namespace) -> tuple[Fitted, dict[str, Any]]:
    from bssmf._cli.scores import held_out_scores

    titles = titles_of(options)
    contents, weights = _read(options)
    train, test, keywords = contents.data, None, model_keywords(options, contents)
    ranks, (a, b) = _ranks(options, train, keywords), options.bounds or (None, None)
    groups = groups_of(options, train.column_labels, train.shape[1], train.sample_table)
    settings = Settings.of("bssmf", ranks[0], a, b, keywords | {"checkpoint": options.checkpoint})
    if options.holdout:
        train, test, settings = _held_out(options, train, weights, settings)
    start, notes = time.perf_counter(), {}
    with timing_the_compiler((compiling := [0.0]).append):
        if not isinstance(options.rank, int):
            given = keywords | settings.chosen | {"refine": options.rank == "auto"}
            notes = _notes_on(selection := select_rank(train, ranks, a, b, weights, **given))
            settings = replace(settings, rank=selection.chosen)
        with open_data(train, weights, settings) as (data, settings):
            model = fit_data(data, settings)
    seconds = time.perf_counter() - start - sum(compiling)
    if test is not None:
        kept = settings.kept
        held = test.matrix if kept is None else take_rows(test.matrix, kept.nonzero()[0])
        notes |= held_out_scores(model, data.blocks.summary, held, options.holdout)
    if settings.chosen.get("unstored") == "zero":
        options.unstored = "zero"
    model = model.noting(
        read_as=contents.description,
        **notes,
        **(groups or populations_among(contents.families)),
        layout=contents.layout,
        samples=options.samples,
        reading=note_reading(options),
        image_shape=contents.image_shape,
        users_are_features=contents.layout == "triplets" and options.samples == "columns",
        titles=titles or model.notes.get("titles", {}),
    )
    summary = {"file": str(options.file), "seconds": round(seconds, 3)}
    return model, summary | summarise(model, settings) | notes
