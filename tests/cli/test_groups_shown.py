"""What the report, the summary and the picture of ancestry say of groups and weights."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import reference
from bssmf import bssmf, load, penalties, plot
from bssmf._fields.genotypes import populations_among
from bssmf._model import fitted_of


def test_the_report_has_the_weighted_shares_of_each_group_but_none_of_one(command):
    X, weights = np.array([[1.0, 0, 0, 0, 1], [0, 1, 1, 1, 0]]), [3, 1, 1, 1, 4]
    bssmf(X, 2, known_W=np.eye(2), sample_weight=weights).save("model")
    Path("groups").write_text("<b>\n<b>\nsouth\nsouth\nAlice\n")
    assert command("report", "model", "--groups", "groups").status == 0
    page = Path("report.html").read_text("utf-8")
    assert all(text in page for text in ("&lt;b&gt;", ">75%<", "70% of the mix", "Weights:"))
    assert not any(text in page for text in ("<b>", "Alice", ">other<"))


def test_the_report_does_not_vouch_for_a_biased_reference(command):
    rng = np.random.default_rng(0)
    W = rng.lognormal(7, 1, (1500, 3))
    X = rng.poisson(rng.lognormal(0, 1, (1500, 1)) * W @ rng.dirichlet([9, 9, 9], 8).T)
    model = bssmf(X, 3, known_W=W, loss="poisson")
    model.save("model")
    command("report", "model")
    page = Path("report.html").read_text("utf-8")
    assert "less closely than each feature&#39;s mean, as is usual with a biased" in page
    assert not any(text in page for text in ("explains 0%", "look settled", "e+03</td>"))
    drawn = plot.convergence(model, ax=Figure().subplots()).get_ydata()
    assert drawn[-1] <= drawn[0] < model.loss


def test_the_report_names_a_penalty(command):
    X = reference.mixtures(8, 40, 2)[0]
    bssmf(X, 2, 0, 1, penalty_W=penalties.L2(0.25), random_state=0).save("model")
    command("report", "model")
    assert "L2 on W, of weight 0.25" in Path("report.html").read_text("utf-8")


@pytest.mark.parametrize("families", [None, ["0"] * 30, ["all"] * 30, list("abcdefghij") * 3])
def test_family_ids_of_households_or_of_everyone_are_no_populations(families):
    assert not populations_among(families)


def test_ancestry_is_labelled_by_the_fams_populations_unless_groups_are_given(command, monkeypatch):
    bed = reference.write_plink(Path("x.bed"), reference.genotypes()[0])
    people = [line.split()[1:] for line in Path("x.fam").read_text().splitlines()]
    families = [("GBR", "YRI")[j % 2] for j in range(len(people))]
    lines = (" ".join([family, *rest]) for family, rest in zip(families, people, strict=True))
    Path("x.fam").write_text("\n".join(lines))
    command("fit", bed, "-r", 2, "-o", "model")
    assert fitted_of(load("model")).notes["groups"] == families
    drawn = []
    monkeypatch.setattr(plot, "memberships", lambda models, groups, ax: drawn.append(groups))
    Path("groups").write_text("Alice\n" + "rest\n" * (len(people) - 1))
    command("admixture", bed, "1-2")
    command("admixture", bed, 2, "--groups", "groups")
    assert drawn == [families, ["other"] + ["rest"] * (len(people) - 1)]
    assert Path("x.2.png").exists()
