from textwrap import dedent

import nbformat
import numpy as np
import pytest
from numpy.testing import assert_allclose

from notebooks.__main__ import FOLDER, PAGE, execute, with_tables
from notebooks.paper import convergence, recovery

# The gallery's code is meant to be copied, so it has no switch for a quick run.
SMALLER = {
    "range(2, 8)": "range(2, 3)",
    "n_runs=20": "n_runs=2",
    "posts.T, 20": "posts.T, 2",
    'gz", index_col=0)': 'gz", index_col=0)[::40]',
    "ambiguity(model)": "ambiguity(model, thorough=False)",
}

NOTEBOOKS = sorted(path.stem for path in FOLDER.glob("*.ipynb"))
WITHOUT_DATA = ["penalties", "quick_start"]

# A last cell for each notebook, which holds its results against something known. The margins
# allow for the reduced runs, which have ten iterations, and ml-100k in the place of ml-1m.
CHECKS = {
    "1_centring": """
        # The paper's order: extrapolation helps, centring helps, and an offset hurts.
        for found in runs.values():
            error = found.groupby(["solver", "data"]).train.mean()
            assert (error["Algorithm 1"] < error["PALM"]).all(), error
            palm = error["PALM"]
            assert palm["centred"] < palm["plain"] < palm["offset added"], error
    """,
    "2_threads": """
        # Only equal work can be compared, and it must be a real fit: better than X's mean.
        assert (rounds.groupby("run").loss.nunique() == 1).all(), rounds
        assert (rounds.groupby(["run", "threads"]).size() >= 3).all(), rounds
        for name, fit in convergence.paper_runs(*convergence.paper_data()).items():
            X = fit.args[0]
            values = X.data if name == "ml-1m" else X
            assert rounds[rounds.run == name].loss.max() < 0.9 * values.size * values.var() / 2
    """,
    "3_digits": """
        ours = {name: runs[0][1] for name, runs in fits.items()}
        assert abs(ours["NMF"] - 59.04) < 2.5 and abs(ours["BSSMF"] - 61.56) < 2.5, ours
        assert ours["NMF"] < ours["BSSMF"], ours
    """,
    "4_identifiability": """
        # As in the paper: at 100 digits and r = 30, NMF's H fails the condition, and the more of
        # W lies on a bound, the better BSSMF recovers it.
        assert rates["H"]["NMF", 100, 30] == 0 and rates["H"]["BSSMF", 100, 10] == 1, rates
        error = groups[["BSSMF", "NMF"]].median()
        assert error.BSSMF[30] < 0.5 * min(error.BSSMF[0], error.NMF[0]), error
    """,
    "5_overfitting": """
        # The published figure for ml-100k at r = 5. Its spread over splits is 0.06.
        error = runs.groupby(["model", "r"]).error.mean()
        assert abs(error["BSSMF", 5] - 0.89) < 0.12, error
        assert error["BSSMF", 5] < error["BSSMF", 1], error
    """,
    "ancestry": """
        # Two ancestries part Africa from East Asia. The fit never saw the continents.
        share = pd.Series(models[0].H[0]).groupby(continent).mean()
        assert abs(share["AFR"] - share["EAS"]) > 0.9, share
    """,
    "blood_cells": """
        # The main program of a sorted population has that population's textbook marker.
        shares = pd.DataFrame(model.H.T).groupby(cells.obs["celltype"].to_numpy()).mean()
        main = shares.idxmax(axis=1)
        markers = {"CD19+ B": "CD79A", "CD14+ Monocyte": "S100A9", "CD56+ NK": "GNLY"}
        for kind, marker in markers.items():
            assert marker in genes[main[kind]].tolist(), (main, genes)
    """,
    "deconvolution": """
        error = {}
        for name, model in models.items():
            order = metrics.match_columns(model.W, profiles.to_numpy())
            error[name] = metrics.rmse(truth, model.H[order])
        assert error["all"] < 0.02 < error["none"], error
        assert error["all but one"] < error["none"], error
    """,
    "movielens": """
        # The typical viewers explain more than each film's mean does.
        seen = X.matrix.tocoo()
        means = np.bincount(seen.row, seen.data) / np.bincount(seen.row)
        ours = np.std(seen.data - model.reconstruct()[seen.row, seen.col])
        assert ours < 0.92 * np.std(seen.data - means[seen.row]), ours
        # The list holds films that this viewer has not rated, and that others liked.
        rows = W.index.get_indexer(films)
        assert not set(rows) & set(seen.row[seen.col == H.columns.get_loc("1")])
        assert means[rows].min() > seen.data.mean(), means[rows]
    """,
    "newsgroups": """
        # Two topics part the groups on computers from those on politics and religion.
        main = shares.idxmax(axis=1)
        computers, talk = (set(main[main.index.str.startswith(top)]) for top in ("comp", "talk"))
        assert len(computers) == len(talk) == 1 and computers != talk, shares
    """,
    "penalties": """
        assert errors["Steps"] < 0.7 * errors["no penalty"], errors
        assert objectives["auto"][-1] <= 1.001 * objectives["palm"][-1], objectives
    """,
    "pollution": """
        # The errors that were added move the squared fit's sources, and not the robust fit's.
        assert agreement["squared"] < 0.85 and agreement["robust"] > 0.95, agreement
    """,
    "signatures": """
        assert scores["sparse_H"] > 0.915 > scores["MuSiCal, with candidates"], scores
    """,
    "quick_start": """
        ours, means = (
            np.sqrt(np.mean((guess - digits)[hidden] ** 2))
            for guess in (filled, np.nanmean(X, axis=1)[:, None])
        )
        assert ours < 0.8 * means, (ours, means)
    """,
    "spectra": """
        assert metrics.spectral_angle(model.W, reference) < 0.03
    """,
    "survey": """
        # The fit never saw these groups, yet one type is far commoner among those who rarely do.
        assert (shares.loc["rarely/never"] - shares.loc["always"]).max() > 0.2, shares
        assert (shares.sum(axis=1) - 1).abs().max() < 1e-9
    """,
}


def assert_runs_and_passes_its_check(name, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("BSSMF_REDUCED", "1")
    saved = (FOLDER / f"{name}.ipynb").read_text("utf-8")
    notebook = nbformat.reads(saved, as_version=4)
    for cell in notebook.cells:
        for full, small in SMALLER.items():
            cell.source = cell.source.replace(full, small)
    notebook.cells.append(nbformat.v4.new_code_cell(f"import pandas as pd\n{dedent(CHECKS[name])}"))
    execute(notebook)
    assert str(notebook).count("image/png") == saved.count("image/png") > 0
    with_tables(PAGE.read_text("utf-8"), notebook)  # Refuses a table that has no place.


def test_every_notebook_has_a_check():
    assert [name for name in sorted(CHECKS) if "assert " in CHECKS[name]] == NOTEBOOKS


@pytest.mark.parametrize("name", WITHOUT_DATA)
def test_a_notebook_without_data_finds_what_is_known_and_draws_its_pictures(name, monkeypatch):
    assert_runs_and_passes_its_check(name, monkeypatch)


@pytest.mark.usefixtures("data_folder")
@pytest.mark.parametrize("name", [name for name in NOTEBOOKS if name not in WITHOUT_DATA])
def test_a_notebook_on_real_data_finds_what_is_known_and_draws_its_pictures(name, monkeypatch):
    assert_runs_and_passes_its_check(name, monkeypatch)


def test_centring_brings_the_toy_steps_nearer():
    plain, centred = (
        np.abs(convergence.toy_path(c)[-1] - convergence.TOY_H).max() for c in (0, 0.37)
    )
    assert centred < 0.01 * plain


def test_every_member_of_the_ssmf_family_has_the_same_product():
    W, H = recovery.A(2 / 3).T, 0.75 * recovery.A(1 / 3)
    other_W, other_H = recovery.ssmf_solution(W, H, 0.7)
    assert_allclose(other_W @ other_H, W @ H)
    assert_allclose(other_H.sum(axis=0), 1)


def test_the_polygon_of_an_identity_basis_is_its_triangle():
    assert_allclose(recovery.polygon(np.eye(3), np.inf), recovery.CORNERS[[2, 0, 1]], atol=1e-12)
