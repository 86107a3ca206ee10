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


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws_as_many_pictures_as_it_was_saved_with(
    path, request, monkeypatch
):
    if path.stem != "quick_start":
        request.getfixturevalue("data_folder")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("BSSMF_REDUCED", "1")
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        for full, small in SMALLER.items():
            cell.source = cell.source.replace(full, small)
    execute(notebook)
    assert str(notebook).count("image/png") == path.read_text("utf-8").count("image/png") > 0
    with_tables(PAGE.read_text("utf-8"), notebook)  # Refuses a table that has no place.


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
