"""`bssmf admixture`: ADMIXTURE's command line and files."""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from bssmf._api.bootstrap import bootstrap
from bssmf._api.fit import ConvergenceWarning, bssmf
from bssmf._api.folds import Folds
from bssmf._cli import admixture_flags as flags
from bssmf._cli.arguments import add_check, at_least, groups_of, ranks
from bssmf._cli.groups import of_several, size_of_bars
from bssmf._cli.output import ANCESTRY, FREQUENCIES, IDS, PICTURE, SNPS
from bssmf._cli.projection import frequencies_for, read_reference
from bssmf._common.outputs import Kind, check_output, replacing
from bssmf._common.warning import refuse
from bssmf._fields.genotypes import populations_among
from bssmf._files.contents import Contents, Hints, Unreadable, naming
from bssmf._files.plink import read_plink, read_populations
from bssmf._fitted.matching import lineages
from bssmf._model import Factorization, fitted_of
from bssmf._setup.posing import check_rank

# ADMIXTURE keeps P and Q this far from 0 and 1, and scripts take their logarithms.
_MARGIN = 1e-5
_BARS = PICTURE._replace(private=True)
_EXAMPLES = """examples:
  bssmf admixture hapmap3.bed 3
  bssmf admixture --cv people.vcf.gz 2-10 -j4 | tee log.out"""


def register(subcommands: Any) -> None:
    """Add this subcommand to the parser."""
    parser = subcommands.add_parser(
        "admixture",
        help="estimate ancestry from genotypes, in place of ADMIXTURE",
        description="Estimate ancestry, and write NAME.K.Q and NAME.K.P in the current folder.",
        usage="%(prog)s [--cv[=N]] [-B[N]] [options] FILE K",
        epilog=_EXAMPLES,
        # A number after one of these is K, as in ADMIXTURE.
        bare={"--cv": "--cv=5", "-B": "-B200"},
    )
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a .bed, VCF, BCF, .pgen, .ped or .geno")
    add("K", type=ranks, metavar="K", help="the number of populations, or a range: 2-10")
    add("-j", type=at_least(1), metavar="N", help="threads (default: every CPU available)")
    add("-s", "--seed", type=flags.seed, default=43, help="a number, or 'time' (default: 43)")
    add(
        "--cv", type=at_least(2), metavar="N", help="--cv or --cv=N: cross-validate in 5 or N folds"
    )
    add(
        "--search",
        action=argparse.BooleanOptionalAction,
        help="search for a better optimum, in 4 to 8 times as long (default: if that is quick)",
    )
    add("--supervised", action="store_true", help="NAME.pop gives each person's population, or '-'")
    add("-P", action="store_true", help="project onto the frequencies in NAME.K.P.in")
    add(
        "-B",
        type=at_least(2),
        metavar="N",
        help="-B or -BN: standard errors from 200 or N resamples",
    )
    add("--haploid", type=flags.haploid, metavar="RULE", help="'*', or such as 'male:23,24'")
    add("-C", type=flags.criterion, metavar="X", help="stop at a gain of X, or after X iterations")
    add("-c", type=flags.criterion, metavar="X", help="the same for the folds of --cv")
    add(
        "-m",
        "--method",
        type=str.strip,
        choices=("em", "block"),
        help="has no effect: there is one solver",
    )
    add("-a", "--acceleration", type=flags.acceleration, metavar="NAME", help="has no effect")
    add("-l", "-e", type=flags.penalty, help=argparse.SUPPRESS)
    add(
        "--groups",
        type=Path,
        metavar="FILE",
        help="each person's group, to label the picture (default: the .fam's populations)",
    )
    add_check(parser)
    parser.add_version()
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    """Fit each K, write its files, and print the lines that scripts look for."""
    began, Ks = time.perf_counter(), options.K
    file = options.file.with_suffix("") if options.file.suffix in (".gz", ".bgz") else options.file
    kinds = {"Q": ANCESTRY, "P": FREQUENCIES}
    kinds |= dict.fromkeys(["Q_se", "Q_bias"] if options.B else [], ANCESTRY)
    paths = {K: {name: Path(f"{file.stem}.{K}.{name}") for name in kinds} for K in Ks}
    span = f"{Ks[0]}-{Ks[-1]}" if len(Ks) > 1 else Ks[0]
    is_drawn = len(Ks) > 1 or bool(options.groups)
    picture, listed = Path(f"{file.stem}.{span}.png"), Path(f"{file.stem}.P.snps")
    people = Path(f"{file.stem}.Q.samples")
    outputs = [(paths[K][name], kind) for K in Ks for name, kind in kinds.items()]
    outputs += [(listed, SNPS), (people, IDS)] + [(picture, _BARS)] * is_drawn
    inputs = [options.file, options.groups, *(frequencies_for(file, K) for K in Ks)]
    for path, kind in outputs:
        check_output(path, kind, *inputs)
    contents = _read(options.file)
    noted = groups_of(options, contents.data.column_labels, contents.data.shape[1])
    groups = (noted or populations_among(contents.families)).get("groups", [])
    check_rank(Ks[-1], contents.data.shape, known=Ks[-1] * options.P)
    X, known = contents.data.matrix, {K: _known(options, file, K, contents) for K in Ks}
    if options.check and len(empty := np.flatnonzero(X.missing_by_person() == len(X))):
        ids = contents.data.column_labels
        refuse(
            f"{len(empty):,} of the people have no call at all, such as "
            f"{f'number {empty[0] + 1}' if ids is None else repr(ids[empty[0]])}, and a .Q cannot "
            "say so: it would give them the average ancestry. Leave them out: plink2 --mind 0.99."
        )
    print(f"Size of G: {X.shape[1]}x{X.shape[0]}\nRandom seed: {options.seed}")
    if options.file.suffix.lower() != ".bed":
        print(f"Read {contents.description}")
        _write_samples(people, contents)
    _write_snps(listed, contents)
    weights = flags.haploid_weights(contents, options.haploid) if options.haploid else None
    if isinstance(options.C, int) or isinstance(options.c, int):  # That stop was asked for.
        warnings.simplefilter("ignore", ConvergenceWarning)
    models = list[Factorization]()
    for K in Ks:
        settings = {"loss": "binomial", "n_threads": options.j, "check": options.check} | known[K]
        ending = flags.stop(options.C, X.size)
        ending["n_init"] = {None: "auto", True: "search", False: 1}[options.search]
        model = bssmf(X, K, 0, 2, weights, random_state=options.seed, **settings, **ending)
        models.append(model)
        order = np.arange(K) if known[K] else np.argsort(lineages([one.H for one in models])[-1])
        P = np.clip(model.W[:, order].astype(np.float64) / 2, _MARGIN, 1 - _MARGIN)
        _print_summary(model, P, time.perf_counter() - began)
        _write(
            paths[K]["Q"],
            ANCESTRY,
            _MARGIN + (1 - K * _MARGIN) * model.H[order].T.astype(np.float64),
        )
        _write(paths[K]["P"], FREQUENCIES, P)
        if options.cv:
            data = Folds(X, 0, 2, weights, [K], settings | flags.stop(options.c, X.size))
            folds = data.split(options.cv, np.random.default_rng(options.seed))
            # What ADMIXTURE calls the deviance is half of the usual one.
            error = np.mean([data.errors(fold, [K], options.seed)[0] / 2 for fold in folds])
            print(f"CV error (K={K}): {error:.5f}")
        if options.B:
            found = bootstrap(model, X, options.B, weights, options.seed, options.j)
            for name, table in zip(("Q_se", "Q_bias"), found, strict=True):
                with replacing(paths[K][name], ANCESTRY) as stream:
                    np.savetxt(stream, table[order].T, "%.6f")
        _say_written(*paths[K].values())
        began = time.perf_counter()
    if is_drawn:
        _draw(picture, models, of_several(fitted_of(models[0]), groups))
    print("Only you can read the files that hold each person's ancestry")


def _known(options: argparse.Namespace, file: Path, K: int, contents: Contents) -> dict[str, Any]:
    n, known = contents.data.shape[1], dict[str, Any]()
    if options.supervised:
        known["known_H"] = read_populations(file.with_suffix(".pop"), n, K)
    if options.P:
        known["known_W"] = 2 * read_reference(file, K, contents.data, check=options.check)
    return known


def _print_summary(model: Factorization, P: np.ndarray, seconds: float) -> None:
    """The spaces and tabs at the lines' ends are ADMIXTURE's."""
    ending = "Converged in" if model.converged else "Stopped after"
    print(f"Summary: \n{ending} {model.n_iter} iterations ({seconds:.3f} sec)")
    print(f"Loglikelihood: {model.log_likelihood:.6f}")
    if (K := P.shape[1]) == 1:
        return
    print("Fst divergences between estimated populations: ")
    print("\t" + "".join(f"Pop{k}\t" for k in range(K - 1)))
    for k in range(K):
        print(f"Pop{k}\t" + "".join(f"{_fst(P[:, k], one):.3f}\t" for one in P.T[:k]), flush=True)


def _say_written(*paths: Path) -> None:
    """Scripts take any line with "CV" in it for the cross-validation error."""
    names = ", ".join(map(str, paths))
    print("Wrote the output files" if "CV" in names else f"Wrote {names}", flush=True)


def _fst(p: np.ndarray, q: np.ndarray) -> float:
    """Hudson's ratio of each SNP, weighted by the pair's heterozygosity."""
    ratios = (p - q) ** 2 / (p + q - 2 * p * q)
    return float(np.average(ratios, weights=(p + q) * (2 - p - q)))


def _read(path: Path) -> Contents:
    with naming(path):
        if path.suffix.lower() != ".bed":
            from bssmf._files.detect import GENOTYPES, format_of  # It is slow to import.

            if (kind := format_of(path)) not in GENOTYPES:
                raise Unreadable(
                    "this is not a PLINK .bed, nor VCF, BCF, PGEN, .ped or .geno. Fit a table of "
                    "genotypes with: bssmf fit FILE -r K --loss binomial --bounds 0 2"
                )
            if kind != "plink":
                return GENOTYPES[kind](path, Hints())
        return read_plink(path, Hints(), every_snp=True)


def _write_snps(path: Path, contents: Contents) -> None:
    """Name the lines of .P and their alleles, for a later projection."""
    ids, alleles = contents.data.row_labels, contents.data.matrix.alleles
    if ids is not None and alleles:
        lines = (
            f"{name}\t{pair.split('/')[-1]}\n" for name, pair in zip(ids, alleles, strict=True)
        )
        with replacing(path, SNPS) as stream:
            stream.write("".join(lines).encode())
        _say_written(path)


def _write_samples(path: Path, contents: Contents) -> None:
    """Name the lines of .Q, since there is no .fam."""
    if (ids := contents.data.column_labels) is not None:
        with replacing(path, IDS) as stream:
            stream.write("".join(f"{name}\n" for name in ids).encode())
        _say_written(path)


def _draw(path: Path, models: list[Factorization], groups: list[str] | None) -> None:
    from matplotlib.figure import Figure

    from bssmf.plot import memberships

    figure = Figure(size_of_bars(groups, max(2, 0.6 + 0.8 * len(models))), layout="constrained")
    memberships(models, groups=groups, ax=figure.subplots())
    with replacing(path, _BARS) as stream:
        figure.savefig(stream, format="png", dpi=150)
    _say_written(path)


def _write(path: Path, kind: Kind, table: np.ndarray) -> None:
    """Six decimals of numbers in [0, 1]. Python's formatting would take as long as a small fit."""
    millionths = np.rint(table * 1e6).astype(np.int32)
    text = np.full((*table.shape, 9), ord(" "), np.uint8)
    for place, power in zip((0, 2, 3, 4, 5, 6, 7), 10 ** np.arange(7)[::-1], strict=True):
        text[..., place] = ord("0") + millionths // power % 10
    text[..., 1], text[:, -1, -1] = ord("."), ord("\n")
    with replacing(path, kind) as stream:
        stream.write(text.data)
