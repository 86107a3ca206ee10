import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
from benchmarks.genotypes import log_likelihood
from bssmf import load, metrics
from bssmf._model import fitted_of

# ADMIXTURE 1.3.0 on hapmap3: the log-likelihood and the cross-validation error, by K.
ADMIXTURE = {
    2: (-3835365.43, 0.48190),
    3: (-3799887.17, 0.47835),
    4: (-3789058.69, 0.48236),
    5: (-3778955.72, 0.49001),
}


@pytest.fixture
def bed(tmp_path):
    (tmp_path / "in").mkdir()
    return reference.write_plink(tmp_path / "in" / "x.y.bed", reference.genotypes()[0])


def test_on_hapmap_it_gives_admixtures_answer(command, data_folder):
    bed, errors = data_folder / "hapmap3" / "hapmap3.bed", {}
    for K, (likelihood, _) in ADMIXTURE.items():
        printed = command("admixture", "--cv", bed, K, "-j2").out
        errors[K] = float(re.search(rf"^CV error \(K={K}\): (.*)", printed, re.M)[1])
        found = log_likelihood(bed, *(np.loadtxt(f"hapmap3.{K}.{name}") for name in "PQ"))
        assert found > likelihood - 0.5
        assert float(re.search(r"^Loglikelihood: (.*)", printed, re.M)[1]) == pytest.approx(
            found, abs=30
        )
    assert min(errors, key=errors.get) == 3
    assert errors[3] == pytest.approx(ADMIXTURE[3][1], abs=0.003)
    ours, theirs = (
        [np.loadtxt(folder / f"hapmap3.3.{name}") for name in "QP"]
        for folder in (Path(), bed.parent)
    )
    order = metrics.match_columns(ours[0], theirs[0])
    for found, expected in zip(ours, theirs, strict=True):
        assert_allclose(found[:, order], expected, atol=0.005)


@pytest.mark.parametrize("flags", ["{} 3 --cv", "--cv=3 -s time {} 3", "{} --cv 3 --seed=7 -j1"])
def test_flags_stand_anywhere_and_the_files_have_admixtures_layout(command, bed, flags):
    assert "CV error (K=3): 0." in command("admixture", *flags.format(bed).split()).out
    for name, count in ("Q", 70), ("P", 200):
        assert re.fullmatch(
            rf"(0\.\d{{6}} 0\.\d{{6}} 0\.\d{{6}}\n){{{count}}}", Path(f"x.y.3.{name}").read_text()
        )
    assert_allclose(np.loadtxt("x.y.3.Q").sum(axis=1), 1, atol=3e-6)


def test_cross_validation_cannot_predict_noise(command, tmp_path):
    """A start that had seen the hidden calls would make a higher K look better."""
    noise = np.random.default_rng(0).binomial(2, 0.5, (300, 60))
    bed = reference.write_plink(tmp_path / "noise.bed", noise)
    errors = [
        float(re.search(r"\): (.*)", command("admixture", "--cv", bed, K).out)[1])
        for K in (1, 2, 4)
    ]
    assert 0.69 < errors[0] < errors[1] < errors[2]


def test_the_other_commands_take_plink_files(command, bed):
    flags = "-r", "auto", "--holdout", 0.1, "--groups", bed.with_suffix(".fam"), "-o", "model"
    found = json.loads(command("fit", bed, *flags, "--json").out)
    assert (found["loss"], found["rank"], found["prior"]) == ("binomial", 3, None)
    assert found["train_deviance"] < found["test_deviance"] < found["baseline_deviance"]
    assert fitted_of(load("model")).notes["groups"][:2] == ["pop0", "pop1"]
    assert "binomial; log-likelihood" in command("fit", bed, "-r", 2).out
    assert "Train RMSE" in command("fit", bed, "-r", 2, "--loss", "squared").out
    assert len(command("transform", "model", bed).out.splitlines()) == 71
    assert command("export", "model", "out").status == command("report", "model").status == 0
    assert "Mean deviance" in Path("report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("".join(f"New World {j % 2}\n" for j in range(70)), ["New World 0", "New World 1"]),
        ("id,group\n" + "".join(f"{j:03},g{j}\n" for j in range(69, 0, -1)), ["unknown", "g1"]),
        ("".join(f"g{j} {j:03}\n" for j in range(69, -1, -1)), ["g0", "g1"]),
        ("a\nb\n", "2 lines, but there are 70 samples"),
        ("x,a\ny,b\n", "names 0 of the 70 samples"),
    ],
    ids=["lines", "csv", "spaces", "short", "strangers"],
)
def test_groups_come_by_line_or_by_id(command, bed, text, expected):
    Path("groups").write_text(text)
    result = command("fit", bed, "-r", 2, "--groups", "groups", "-o", "model")
    if isinstance(expected, str):
        assert expected in result.err
    else:
        assert fitted_of(load("model")).notes["groups"][:2] == expected
