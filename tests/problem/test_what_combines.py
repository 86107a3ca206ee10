"""The manual knows what combines."""

import re
from pathlib import Path

import numpy as np
import pytest

from bssmf import bssmf, mf, nmf
from bssmf.penalties import L2, Smooth
from tests.fits import CALLS, LABELS, SHORT, W

ROOT = Path(__file__).parents[2]


CHOICES = {
    "squared": {"loss": "squared"},
    "binomial": {"loss": "binomial"},
    "poisson": {"loss": "poisson"},
    "robust": {"loss": "robust"},
    "negative": {"loss": "negative_binomial"},
    "nmf": {"function": nmf},
    "mf": {"function": mf},
    "prior": {"prior": "learned"},
    "min_volume": {"min_volume": 1},
    "titan": {"solver": "titan"},
    "bounds_on": {"bounds_on": "predictions", "prior": "learned"},
    "row_features": {"row_features": W[:, 0], "prior": "learned"},
    "sample_scale": {"sample_scale": True},
    "known_w": {"known_W": W[:, :1] / W[:, 0].sum()},
    "known_h": {"known_H": LABELS},
    "archetypal": {"archetypal": True},
    "batch": {"batch": np.arange(40) % 2},
    "penalty_w": {"penalty_W": Smooth(0.1), "penalty_H": L2(0.1)},
}


def cells_of_the_manual():
    page = (ROOT / "docs" / "choosing.md").read_text("utf-8")
    page = page.partition("## What combines")[2].partition("\n## ")[0]
    header, _, *rows = (line.split("|")[1:-1] for line in page.splitlines() if line[:1] == "|")

    def name(cell):
        return re.search(r"\w+", cell)[0].lower()

    return [
        (name(row[0]), name(column), cell.strip())
        for row in rows
        for column, cell in zip(header[1:], row[1:], strict=True)
        if cell.strip() != "·"
    ]


@pytest.mark.parametrize(("row", "column", "cell"), cells_of_the_manual())
def test_what_combines_is_what_the_manual_says(row, column, cell):
    options = CHOICES[row] | CHOICES[column]
    function = options.pop("function", bssmf)
    if cell:
        assert np.isfinite(function(CALLS, 3, **options, **SHORT).loss)
    else:
        with pytest.raises(ValueError, match=r"does not combine|batch is for counts"):
            function(CALLS, 3, **options)
    if cell == "needed":
        with pytest.raises(ValueError, match="needs prior"):
            function(CALLS, 3, **options | {"prior": None})
