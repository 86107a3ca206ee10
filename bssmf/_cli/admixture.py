"""`bssmf admixture`: ADMIXTURE's command line and files."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np

from bssmf._api.bootstrap import bootstrap
from bssmf._api.fit import bssmf
from bssmf._api.folds import Folds
from bssmf._cli.arguments import at_least
from bssmf._common.archive import check_writable, replacing
from bssmf._files.contents import Hints, Unreadable, naming
from bssmf._files.plink import read_frequencies, read_plink, read_populations

# ADMIXTURE keeps P and Q this far from 0 and 1, and scripts take their logarithms.
_MARGIN = 1e-5
_EXAMPLES = """examples:
  bssmf admixture hapmap3.bed 3
  for K in 2 3 4 5; do bssmf admixture --cv hapmap3.bed $K -j4 | tee log$K.out; done"""


def _seed(text: str) -> int:
    return int(time.time()) if text == "time" else at_least(0)(text)


def register(subcommands: Any) -> None:
    """Add this subcommand to the parser."""
    parser = subcommands.add_parser(
        "admixture",
        help="estimate ancestry from PLINK files, in place of ADMIXTURE",
        description="Estimate ancestry, and write NAME.K.Q and NAME.K.P in the current folder.",
        epilog=_EXAMPLES,
        # A number after one of these is K, as in ADMIXTURE.
        bare={"--cv": "--cv=5", "-B": "-B200"},
    )
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a .bed, with its .bim and .fam beside it")
    add("K", type=at_least(1), metavar="K", help="the number of ancestral populations")
    add("-j", type=at_least(1), metavar="N", help="threads (default: every CPU available)")
    add("-s", "--seed", type=_seed, default=43, help="a number, or 'time' (default: 43)")
    add(
        "--cv", type=at_least(2), metavar="N", help="--cv or --cv=N: cross-validate in 5 or N folds"
    )
    add("--supervised", action="store_true", help="NAME.pop gives each person's population, or '-'")
    add("-P", action="store_true", help="project onto the frequencies in NAME.K.P.in")
    add(
        "-B",
        type=at_least(2),
        metavar="N",
        help="-B or -BN: standard errors from 200 or N resamples",
    )
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    """Fit, write the files, and print the lines that scripts look for."""
    K, began = options.K, time.perf_counter()
    names = ["Q", "P", *(["Q_se", "Q_bias"] if options.B else [])]
    paths = {name: Path(f"{options.file.stem}.{K}.{name}") for name in names}
    for path in paths.values():
        check_writable(path)
    X = _read(options.file)
    settings = {"loss": "binomial", "n_threads": options.j}
    if options.supervised:
        settings["known_H"] = read_populations(options.file.with_suffix(".pop"), X.shape[1], K)
    if options.P:
        here = Path(f"{paths['P']}.in")
        file = here if here.exists() else options.file.with_name(here.name)
        settings["known_W"] = 2 * read_frequencies(file, X.shape[0], K)
    print(f"Size of G: {X.shape[1]}x{X.shape[0]}\nRandom seed: {options.seed}", flush=True)
    model = bssmf(X, K, random_state=options.seed, **settings)
    ending = "Converged in" if model.converged else "Stopped after"
    print(f"{ending} {model.n_iter} iterations ({time.perf_counter() - began:.3f} sec)")
    print(f"Loglikelihood: {model.log_likelihood:.6f}", flush=True)
    _write(paths["Q"], _MARGIN + (1 - K * _MARGIN) * model.H.T.astype(np.float64))
    _write(paths["P"], np.clip(model.W.astype(np.float64) / 2, _MARGIN, 1 - _MARGIN))
    if options.cv:
        data = Folds(X, 0, 2, None, settings)
        folds = data.split(options.cv, np.random.default_rng(options.seed))
        # What ADMIXTURE calls the deviance is half of the usual one.
        error = np.mean([data.error(fold, K, options.seed) / 2 for fold in folds])
        print(f"CV error (K={K}): {error:.5f}")
    if options.B:
        found = bootstrap(model, X, options.B, None, options.seed, options.j)
        for name, table in zip(("Q_se", "Q_bias"), found, strict=True):
            with replacing(paths[name]) as stream:
                np.savetxt(stream, table.T, "%.6f")
    print(f"Wrote {', '.join(map(str, paths.values()))}")


def _format_of(path: Path) -> str:
    from bssmf._files.detect import format_of  # It is slow to import.

    return format_of(path)


def _read(path: Path) -> Any:
    with naming(path):
        if path.suffix.lower() != ".bed" and _format_of(path) != "plink":
            raise Unreadable(
                "this is not a PLINK .bed. Write one with plink2 --make-bed, or fit a table of "
                "genotypes with: bssmf fit FILE -r K --loss binomial --bounds 0 2"
            )
        return read_plink(path, Hints(), every_snp=True).data.matrix


def _write(path: Path, table: np.ndarray) -> None:
    """Six decimals of numbers in [0, 1]. Python's formatting would take as long as a small fit."""
    millionths = np.rint(table * 1e6).astype(np.int32)
    text = np.full((*table.shape, 9), ord(" "), np.uint8)
    for place, power in zip((0, 2, 3, 4, 5, 6, 7), 10 ** np.arange(7)[::-1], strict=True):
        text[..., place] = ord("0") + millionths // power % 10
    text[..., 1], text[:, -1, -1] = ord("."), ord("\n")
    with replacing(path) as stream:
        stream.write(text.data)
