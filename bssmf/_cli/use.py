"""The commands that take a saved model: predict, recommend, update, report and the rest."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from bssmf._cli.arguments import (
    add_batch,
    add_check,
    add_features,
    add_groups,
    add_names,
    add_reading,
    at_least,
    batch_of,
    features_of,
    groups_of,
    hints_of,
    recall_reading,
    titles_of,
)
from bssmf._cli.output import FEATURES, MODEL, REPORT, SAMPLES, as_csv, factor_as_csv, rounded
from bssmf._cli.summary import held_by
from bssmf._common.outputs import check_output, replacing
from bssmf._fields.ratings.interest import is_of_clicks
from bssmf._model import Fitted, as_factorization, fitted_of, load
from bssmf._model.marks import titled


def register(subcommands: Any) -> None:
    """Add these subcommands to the parser."""

    def command(run: Any, example: str) -> argparse.ArgumentParser:
        name, summary = run.__name__, run.__doc__
        parser: argparse.ArgumentParser = subcommands.add_parser(
            name,
            help=summary[0].lower() + summary[1:-1],
            description=summary,
            epilog=f"example:\n  bssmf {name} model.npz {example}",
        )
        parser.add_argument("model", type=Path, metavar="MODEL", help="a file from 'bssmf fit -o'")
        if run in (predict, transform, recommend):
            parser.add_argument(
                "--unknown",
                choices=("error", "average", *["ignore"] * (run is transform)),
                default="error",
                help="for an id that the fit never saw",
            )
            add_features(parser, ("column",) if run is recommend else ("row", "column"))
        if run in (recommend, similar, update, export, report):
            add_names(parser)
        if run in (predict, transform, update):
            add_check(parser)
        parser.set_defaults(run=run, names=None)
        return parser

    parser = command(predict, "pairs.csv > predictions.csv")
    parser.add_argument(
        "file", type=Path, metavar="PAIRS_FILE", help="a user and an item on each line"
    )
    add_reading(parser, only=("header", "delimiter", "encoding", "variable"))
    parser = command(transform, "new_users.csv > mixtures.csv")
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="new samples, laid out as for the fit"
    )
    add_batch(parser)
    add_reading(parser)
    parser = command(recommend, "42 --by interest -n 5 --names movies.csv")
    parser.add_argument("user", metavar="USER")
    parser.add_argument("-n", type=at_least(1), default=10, help="how many (default: 10)")
    parser.add_argument(
        "--by",
        choices=("rating", "interest"),
        help="rating (the default): the prediction; interest (the default for clicks): what they "
        "would pick and like",
    )
    parser.add_argument(
        "--among", type=Path, metavar="FILE", help="rank only the item on each line"
    )
    parser = command(similar, "50 -n 5")
    parser.add_argument("item", metavar="ITEM")
    parser.add_argument("-n", type=at_least(1), default=10, help="how many (default: 10)")
    parser = command(update, "today.csv -o model.npz")
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="new entries, laid out as for the fit"
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="MODEL", required=True, help="may be the old model"
    )
    add_reading(parser)
    command(export, "factors/").add_argument("folder", type=Path, metavar="FOLDER")
    parser = command(report, "-o report.html")
    add_groups(parser)
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("report.html"), help="default: report.html"
    )


def _load(options: argparse.Namespace) -> Fitted:
    fitted = fitted_of(load(options.model))
    return fitted.noting(titles=titles_of(options)) if options.names else fitted


def predict(options: argparse.Namespace) -> None:
    """Print the predicted rating of each pair, as CSV."""
    from bssmf._files.titles import read_pairs

    model = _load(options)
    users, items = read_pairs(options.file, hints_of(options))
    rows, columns = (users, items) if model.notes.get("users_are_features") else (items, users)
    places, with_std = (
        (model.rows.from_text(rows), model.columns.from_text(columns)),
        model.posterior is not None,
    )
    found = as_factorization(model).predict(
        *places,
        with_std,
        unknown=options.unknown,
        check=options.check,
        **features_of(options, model),
    )
    values = [rounded(part, model) for part in (found if with_std else [found])]
    header = ["user", "item", "prediction", "std"][: 2 + len(values)]
    print(as_csv(header, zip(users, items, *values, strict=True)), end="")


def transform(options: argparse.Namespace) -> None:
    """Print each new sample's mixture of the components, as CSV."""
    from bssmf._files.detect import read_file

    model = _load(options)
    recall_reading(options, model.notes)
    hints = replace(hints_of(options), questions=model.notes.get("questions"))
    data = read_file(options.file, hints).data
    if data.row_labels is not None and model.row_labels is not None:
        same = list(map(str, model.row_labels)) == list(data.row_labels)
        labels = model.row_labels if same else model.rows.from_text(data.row_labels)
        data = replace(data, row_labels=labels)
    given = features_of(options, data) | {"batch": batch_of(options, data), "check": options.check}
    H = as_factorization(model).transform(data, unknown=options.unknown, **given)
    print(factor_as_csv("sample", data.column_labels, H.T, model.component_names), end="")


def recommend(options: argparse.Namespace) -> None:
    """Print the best items that a user has not rated, as CSV."""
    from bssmf._files.titles import read_ids

    model = _load(options)
    options.by, among = options.by or ("interest" if is_of_clicks(model) else "rating"), None
    if options.among:
        among = model.rows.from_text(read_ids(options.among))
    best = as_factorization(model).recommend(
        model.columns.from_text([options.user])[0],
        options.n,
        by=options.by,
        among=among,
        unknown=options.unknown,
        **features_of(options, model),
    )
    _print_list(model, best, as_ratings=options.by == "rating")


def similar(options: argparse.Namespace) -> None:
    """Print the items that are most like one, as CSV."""
    model = _load(options)
    item = model.rows.from_text([options.item])[0]
    _print_list(model, as_factorization(model).similar(item, options.n), as_ratings=False)


def update(options: argparse.Namespace) -> None:
    """Take in new ratings or clicks, users and items, and save the model."""
    from bssmf._files.detect import read_file

    check_output(options.output, MODEL, options.file, options.names)
    model = fitted_of(load(options.model))
    if options.names:
        model = model.noting(titles=model.notes.get("titles", {}) | titles_of(options))
    recall_reading(options, model.notes)
    new = as_factorization(model).update(
        read_file(options.file, hints_of(options)).data, check=options.check
    )
    new.save(options.output)
    entries = fitted_of(new).about.total_weight - model.about.total_weight
    print(
        f"Took in {entries:,.0f} entries, with {len(new.W) - len(model.W):,} new features and "
        f"{new.H.shape[1] - model.H.shape[1]:,} new samples. Saved {options.output}: "
        f"{held_by(fitted_of(new))}"
    )


def _print_list(model: Fitted, best: list[tuple[Any, float]], *, as_ratings: bool) -> None:
    width = 3 if model.notes.get("titles") else 2
    scores = [score for _, score in best]
    shown = rounded(scores, model) if as_ratings else [float(f"{x:.4g}") for x in scores]
    rows = [
        (str(item), score, titled(model, item))[:width]
        for (item, _), score in zip(best, shown, strict=True)
    ]
    print(as_csv(["item", "score", "title"][:width], rows), end="")


def export(options: argparse.Namespace) -> None:
    """Write the components to W.csv, and the samples' mixtures to H.csv."""
    model = _load(options)
    labels = range(len(model.W)) if model.row_labels is None else model.row_labels
    titles = [titled(model, label) for label in labels] if model.notes.get("titles") else None
    options.folder.mkdir(parents=True, exist_ok=True)
    names, samples = model.component_names, model.column_labels
    features = FEATURES._replace(private=bool(model.notes.get("users_are_features")))
    tables = {
        "W.csv": (features, factor_as_csv("feature", model.row_labels, model.W, names, titles))
    }
    if not model.aggregates:
        tables["H.csv"] = SAMPLES, factor_as_csv("sample", samples, model.H.T, names)
        if (scale := model.sample_scale) is not None:
            tables["scale.csv"] = (
                SAMPLES,
                factor_as_csv("sample", samples, scale[:, None], ["scale"]),
            )
    for name, (kind, _) in tables.items():
        check_output(options.folder / name, kind, options.model, options.names)
    for name, (kind, table) in tables.items():
        with replacing(options.folder / name, kind) as stream:
            stream.write(table.encode("utf-8-sig"))  # The mark tells Excel the encoding.
        print(options.folder / name)


def report(options: argparse.Namespace) -> None:
    """Write one HTML page that shows the model."""
    from bssmf._cli.report import render

    check_output(options.output, REPORT, options.model, options.names, options.groups)
    model = _load(options)
    model.check_has_samples("A report")
    groups = groups_of(options, model.column_labels, model.H.shape[1])
    page = render(model.noting(**groups), options.model.name)
    with replacing(options.output, REPORT) as stream:
        stream.write(page.encode())
    print(options.output)
