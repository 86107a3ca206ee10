"""The flags of `bssmf fit` that describe the model, as keywords of `bssmf`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bssmf._api.profiles import mean_profiles
from bssmf._cli.arguments import add_batch, add_features, batch_of, features_of
from bssmf._common.warning import refuse
from bssmf._problem.losses import LOSSES
from bssmf.penalties import Smooth

if TYPE_CHECKING:
    from bssmf._files.contents import Contents


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the model")
    add, switch = group.add_argument, argparse.BooleanOptionalAction
    add(
        "--bounds",
        type=float,
        nargs=2,
        metavar=("A", "B"),
        help="default: the file's range; in a table, each feature's",
    )
    add(
        "--bounds-on",
        choices=("components", "predictions"),
        default="components",
        help="predictions: more accurate, but the components may leave the bounds",
    )
    add(
        "--loss",
        choices=("auto", *LOSSES),
        default="auto",
        help="auto (the default): binomial for genotypes, poisson for counts, robust for a scene "
        "or gross errors, else squared",
    )
    add(
        "--prior",
        choices=("auto", "learned", "none"),
        default="auto",
        help="auto (the default) learns one if many entries are missing",
    )
    add(
        "--sample-scale",
        action=switch,
        help="a scale for each sample (default: for counts and scenes)",
    )
    add("--known-w", type=Path, metavar="FILE", help="a table of known components")
    add("--known-by", metavar="COLUMN", help="average the cells of --known-w by this column of obs")
    add(
        "--known-h",
        type=Path,
        metavar="FILE",
        help="a table of known proportions, or each sample's label or '-'",
    )
    add("--sparse-h", action="store_true", help="let each sample use only some known components")
    add("--uncertainty", type=Path, metavar="FILE", help="each entry's standard deviation")
    for file in "known-w", "known-h", "uncertainty":
        add(f"--{file}-variable", metavar="NAME", help=f"which sheet or array of --{file}")
    add("--archetypal", action=switch, help="make each component a mixture of samples")
    add("--min-volume", type=float, metavar="WEIGHT", help="penalise the volume of the components")
    add("--smooth", action="store_true", help="make neighbouring features alike, as in spectra")
    add("--sample-weight", metavar="COLUMN", help="the column that has each sample's weight")
    add_batch(group)
    add_features(group)


def model_keywords(options: argparse.Namespace, contents: "Contents") -> dict[str, Any]:
    asked = options.row_features or options.column_features or options.bounds_on == "predictions"
    if asked and options.prior == "none":
        raise ValueError(
            "--bounds-on predictions, --row-features and --column-features need the learned prior. "
            "Leave out --prior none."
        )
    same = "loss", "bounds_on", "sample_scale", "archetypal", "min_volume", "solver", "n_init"
    return {
        **{
            name: getattr(options, name)
            for name in (*same, "max_iter", "tol", "check", "sample_weight")
        },
        **features_of(options, contents.data),
        **read_known(options, contents),
        "prior": None if options.prior == "none" else options.prior,
        "batch": batch_of(options, contents.data),
        "penalty_W": Smooth() if options.smooth else None,
        "sparse_H": options.sparse_h,
        "n_threads": options.threads,
        "random_state": options.seed,
    }


def read_known(options: argparse.Namespace, contents: "Contents") -> dict[str, Any]:
    from bssmf._files.contents import Hints
    from bssmf._files.references import Reference, read_cells, read_known_mixtures, read_reference

    data, ignore = contents.data, options.ignore_known
    W = H = Reference(None)
    if options.known_by and not options.known_w:
        raise ValueError("--known-by names a column of the cells in --known-w. Give that file too.")
    if options.known_w:
        if options.check and getattr(data.matrix, "alleles", None):
            refuse(
                f"{options.known_w} does not say which alleles it counts, and swapped ones would "
                "give wrong ancestry. Use 'bssmf transform' with the reference's model."
            )
        hints = Hints(variable=options.known_w_variable, ignore_if_present=ignore, flag="--known-w")
        if options.known_by:
            cells = read_cells(options.known_w, options.known_by, hints)
            W = Reference(mean_profiles(cells, options.known_by))
        else:
            W = read_reference(options.known_w, data, hints)
    if options.known_h:
        hints = Hints(variable=options.known_h_variable, ignore_if_present=ignore, flag="--known-h")
        H = read_known_mixtures(options.known_h, data, options.rank, hints)
    for name in contents.absent or ():
        if name not in W.left_out | H.left_out:
            raise ValueError(
                f"--ignore {name!r}: there is no such column in {options.file}, nor in the file "
                "of --known-w or --known-h. Check its spelling."
            )
    return {"known_W": W.known, "known_H": H.known}
