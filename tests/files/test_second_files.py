"""Uncertainties and references have their own sheets, and are matched by label or refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bssmf import bssmf
from bssmf._data.matching import places_among
from bssmf._files.contents import Hints
from bssmf._files.detect import read_file
from bssmf._files.groups import read_groups
from bssmf._files.references import read_reference, read_weights

RNG = np.random.default_rng(0)
DAYS = pd.Index([f"2020-01-{day:02d}" for day in range(1, 10)], name="Date")
X = pd.DataFrame(RNG.uniform(1, 9, (9, 5)), DAYS, list("abcde"))
U = pd.DataFrame(RNG.uniform(0.1, 2, X.shape), DAYS, X.columns)
AXIS = np.arange(400, 600, 4.0)
PURE = pd.DataFrame(RNG.random((50, 3)), AXIS, ["chalk", "clay", "sand"])
SHARES = RNG.dirichlet([1] * 3, 6).T
MIXED = pd.DataFrame(PURE.to_numpy() @ SHARES, AXIS, list("abcdef"))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def workbook(path, **sheets):
    with pd.ExcelWriter(path) as book:
        for name, sheet in sheets.items():
            sheet.to_excel(book, sheet_name=name)
    return path


def weights(path, variable=None, **hints):
    hints = Hints(variable="conc", **hints)
    data = read_file("site.xlsx", hints).data
    return read_weights(path, data, hints, variable).T


def test_the_uncertainties_have_a_sheet_of_their_own(tmp_path):
    site = workbook(tmp_path / "site.xlsx", conc=X, unc=U)
    assert_allclose(weights(site), U**-2)
    assert_allclose(weights(workbook(tmp_path / "one.xlsx", Sheet1=U)), U**-2)
    workbook(site, conc=X, unc=U, other=2 * U)
    with pytest.raises(ValueError, match="'other' with --uncertainty-variable"):
        weights(site)
    assert_allclose(weights(site, "other"), (2 * U) ** -2)
    with pytest.raises(ValueError, match="the data's own values"):
        weights(site, "conc")


def test_the_uncertainties_are_matched_by_label(tmp_path):
    workbook("site.xlsx", conc=X.set_axis(pd.to_datetime(DAYS)).assign(note="fine"))
    U.iloc[::-1, ::-1].to_csv(path := tmp_path / "u.csv")
    assert_allclose(weights(path, ignore=["note"]), U**-2)
    for wrong in U[1:], pd.concat([U, 2 * U[:1]]), U.T:
        wrong.to_csv(path)
        with pytest.raises(ValueError, match="lacks the data's"):
            weights(path, ignore=["note"])


def fitted_with(tmp_path, reference, **writing):
    MIXED.to_csv("mixed.csv", index_label="Wavenumber")
    data = read_file("mixed.csv", Hints(samples="columns")).data
    reference.to_csv(tmp_path / "pure.csv", **writing)
    known = read_reference(tmp_path / "pure.csv", data, Hints(flag="--known-w")).known
    return bssmf(data, 3, known_W=known)


LAYOUTS = [
    (False, {"index_label": "cm-1"}),
    (False, {"index_label": "x"}),
    (False, {"header": False}),
    (True, {"index_label": "mineral"}),
]


@pytest.mark.parametrize(("across", "writing"), LAYOUTS)
def test_a_reference_is_matched_on_its_axis_or_refused(tmp_path, across, writing):
    near, far = (PURE.set_axis(AXIS + shift)[::-1] for shift in (0.02, 2))
    model = fitted_with(tmp_path, near.T if across else near, **writing)
    assert_allclose(model.H, SHARES, atol=1e-3)
    with pytest.raises(ValueError, match=r"axis .* differs from X's.*Resample"):
        fitted_with(tmp_path, far.T if across else far, **writing)


def test_a_frame_is_matched_on_its_axis_too():
    assert_allclose(bssmf(MIXED, 3, known_W=PURE.set_axis(AXIS + 0.02)).H, SHARES, atol=1e-3)


def test_ids_match_only_as_text():
    assert_array_equal(places_among(["1001", "2001"], ["1000", "2000"]), [-1, -1])
    assert_array_equal(places_among(["1.10", "1.1"], ["1.1", "1.10", "7"]), [1, 0])
    assert_array_equal(places_among([2**63 + 1, 2**63], [str(2**63), "0.5"]), [-1, 0])


def test_round_off_below_zero_is_zero():
    catalogue = RNG.dirichlet([0.3] * 30, 3).T
    catalogue[4, 2] = -2e-16
    counts = RNG.poisson(catalogue[:, :2] @ [[900], [400]])
    assert bssmf(counts, 3, loss="poisson", known_W=catalogue).W[4, 2] == 0


def test_a_sample_in_two_groups_is_refused(tmp_path):
    (tmp_path / "groups").write_text("a,north\nb,south\na,south\n")
    with pytest.raises(ValueError, match="line 3: 'a' is in a second group"):
        read_groups(tmp_path / "groups", ["a", "b"], 2)


def test_an_empty_fam_of_groups_is_refused_with_its_count_of_lines(tmp_path):
    (tmp_path / "x.fam").touch()
    with pytest.raises(ValueError, match=r"x\.fam: it has 0 lines, but there are 2 samples"):
        read_groups(tmp_path / "x.fam", ["a", "b"], 2)
