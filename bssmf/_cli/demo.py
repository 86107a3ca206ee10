"""`bssmf demo`: fill in the hidden pixels of handwritten digits, with no download."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from subprocess import DEVNULL, Popen
from typing import TYPE_CHECKING, Any

from bssmf._cli.output import PICTURE
from bssmf._common.outputs import check_output, replacing

if TYPE_CHECKING:
    import numpy as np

_RANK = 12
_SIDE = 8
_FULL_INK = 16
# Just large enough to need the parallel build, as the digits do.
_TINY_FIT = "import bssmf, scipy.sparse; bssmf.bssmf(scipy.sparse.eye(999), 1, 0, 1, "
_TINY_FIT += "prior=None, max_iter=1)"


def register(subcommands: Any) -> None:
    """Add this subcommand to the parser."""
    parser = subcommands.add_parser(
        "demo",
        help="fill in hidden pixels of digits, and save a picture",
        description="Hide a third of the pixels of scikit-learn's digits, and fill them in.",
        epilog="example:\n  bssmf demo -o digits.png",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("bssmf-demo.png"),
        metavar="PICTURE",
        help="a .png, .pdf or .svg file (default: %(default)s)",
    )
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    """Hide, fit, score and draw."""
    _check_ready(options.output)

    with _solver_compiling() as wait_for_solver:
        from sklearn.datasets import load_digits

        from bssmf._api.choices import open_data
        from bssmf._api.fit import fit_data
        from bssmf._api.split import split_entries
        from bssmf._cli.scores import held_out_scores
        from bssmf._data.labels import Labelled
        from bssmf._model import as_factorization
        from bssmf._setup.settings import Settings

        X = load_digits().data.T
        train, test = split_entries(Labelled(X), 1 / 3, random_state=0)
        print(
            f"{X.shape[1]:,} digits of {_SIDE} x {_SIDE} pixels, with a third of the pixels hidden."
        )
        print(f"Fitting rank {_RANK} within 0 to {_FULL_INK}. A first run compiles the kernels.")
        # A prior would take as long again to compile.
        settings = Settings.of(
            "bssmf", _RANK, 0, _FULL_INK, {"random_state": 0, "prior": None, "n_init": 1}
        )
        with open_data(train, None, settings) as (data, settings):
            import_module("matplotlib.figure")
            wait_for_solver()
            model = fit_data(data, settings)
    scores = held_out_scores(model, data.blocks.summary, test.matrix, 1 / 3)

    print("RMSE on the hidden pixels:")
    print(f"  each pixel's mean  {scores['baseline_rmse']:.2f}")
    print(f"  BSSMF              {scores['test_rmse']:.2f}")
    strips = {
        "The learned digits (columns of W)": model.W,
        "What the fit saw (hidden pixels in blue)": train.matrix,
        "Each one as a mixture of the learned digits (WH)": as_factorization(model).reconstruct(),
        "The originals": X,
    }
    _draw(strips, options.output)
    print(f"Saved the learned digits to {options.output}")


@contextmanager
def _solver_compiling() -> Iterator[Callable[[], object]]:
    """Let a tiny fit in another process put the largest kernel in the cache, and yield its wait.

    If that fails, the real fit compiles the kernel as usual.
    """
    code = f"import sys; sys.path[:] = sys.argv[1:]; {_TINY_FIT}"
    with Popen([sys.executable, "-c", code, *sys.path], stderr=DEVNULL) as process:
        try:
            yield process.wait
        finally:
            process.kill()


def _check_ready(picture: Path) -> None:
    if find_spec("sklearn") is None:
        raise ModuleNotFoundError("the demo needs scikit-learn. Run: pip install scikit-learn")
    if picture.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"{picture} is not a picture's name. End it in .png, .pdf or .svg.")
    check_output(picture, PICTURE)


def _draw(strips: dict[str, np.ndarray], picture: Path) -> None:
    """Save the first columns of each matrix as a strip of images under its title."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    ink = colormaps["gray_r"].with_extremes(bad="#9ecae1")
    figure = Figure(figsize=(0.8 * _RANK, 1.15 * len(strips)))
    figure.subplots_adjust(0.01, 0.01, 0.99, 0.93, hspace=0.45)
    for axes, (title, images) in zip(figure.subplots(len(strips)), strips.items(), strict=True):
        for k, image in enumerate(images[:, :_RANK].T):
            place = k + 0.04, k + 0.96, 0, 0.92
            axes.imshow(image.reshape(_SIDE, _SIDE), ink, vmin=0, vmax=_FULL_INK, extent=place)
        axes.set(title=title, xlim=(0, _RANK))
        axes.set_axis_off()
    with replacing(picture, PICTURE) as stream:
        figure.savefig(stream, format=picture.suffix[1:].lower(), dpi=120)
