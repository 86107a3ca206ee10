"""The flags for reading: --ignore, logs of clicks, and errors whose advice works."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import reference
from bssmf import load
from bssmf._cli import fit
from bssmf._cli.arguments import Parser
from bssmf._files import detect

X, W, H = reference.mixtures(noise=0.01)
FEATURES, SAMPLES = [f"f{i}" for i in range(30)], [f"s{j}" for j in range(40)]
TABLE = pd.DataFrame(X.T, pd.Index(SAMPLES, name="id"), FEATURES)
KNOWN = pd.DataFrame(W, pd.Index(FEATURES, name="id"), list("ABCD"))


def parsed(*words):
    parser = Parser()
    fit.register(parser.add_subparsers())
    return parser.parse_args(["fit", "-r", "1", *words])


@pytest.mark.parametrize(
    "line",
    [
        "--ignore a --ignore b --ignore c x.csv",
        "--ignore a x.csv --ignore b --ignore c",
        "x.csv --ignore a b c",
        "--ignore a b c x.csv",
        "--ignore=a b --ign c x.csv",
        "--ignore a x.csv --json --ignore b c",
    ],
)
def test_ignore_takes_several_names_on_either_side_of_the_file(command, line):
    Path("x.csv").touch()
    options = parsed(*line.split())
    assert (options.file.name, options.ignore) == ("x.csv", ["a", "b", "c"])


def test_a_stray_word_is_still_refused(command):
    assert command("fit", "x.csv", "y.csv", "-r", 1, "--ignore", "a").status == 2


@pytest.mark.parametrize("across", [False, True])
def test_ignore_reaches_the_known_components(command, across):
    TABLE.assign(note="ok").to_csv("x.csv")
    known = KNOWN.assign(junk=0.5)
    (known.T if across else known).assign(remark="ok").to_csv("w.csv")
    line = ["fit", "x.csv", "-r", 4, "--known-w", "w.csv", "-o", "m", "--ignore", "note", "f0"]
    assert "--ignore remark" in command(*line).err
    assert "'jnuk': there is no such column" in command(*line, "remark", "jnuk").err
    assert command(*line, "remark", "junk").status == 0
    assert_allclose(load("m").W, W[1:])
    assert command("transform", "m", "x.csv").status == 0


def test_ignore_reaches_the_known_proportions(command):
    TABLE.to_csv("x.csv")
    pd.DataFrame(H.T, TABLE.index, list("ABCD")).assign(p=0.01, by="Ann")[:9].to_csv("h.csv")
    line = ["fit", "x.csv", "-r", 4, "--known-h", "h.csv", "-o", "m"]
    assert "--ignore by" in command(*line).err
    assert command(*line, "--ignore", "by", "p").status == 0
    assert_allclose(load("m").H[:, :9], H[:, :9])


def test_known_components_are_labelled_by_the_numbers_that_the_data_has(command):
    ids = np.random.default_rng(0).permutation(30) / 32
    TABLE.set_axis(ids, axis=1).to_csv("x.csv")
    KNOWN.set_axis(ids)[::-1].to_csv("w.csv", index_label="x")
    assert command("fit", "x.csv", "-r", 4, "--known-w", "w.csv", "-o", "m").status == 0
    assert_allclose(load("m").W, W)


@pytest.mark.parametrize("flag", ["--known-w", "--row-features"])
def test_an_error_in_another_file_names_no_flag_of_the_data(command, flag):
    TABLE.to_csv("x.csv")
    Path("other.csv").write_text("id;A\n" + "".join(f"{name};1,234\n" for name in FEATURES))
    error = command("fit", "x.csv", "-r", 2, flag, "other.csv").err
    assert "other.csv, line 2: '1,234' may be" in error
    assert "--" not in error


@pytest.mark.parametrize("name", ["pairs.csv", "sparse.npz", "table.csv"])
def test_counts_are_read_once(command, monkeypatch, name):
    Path("pairs.csv").write_text("user,item,n\na,x,3\na,y,1\nb,x,2\n")
    Path("table.csv").write_text("id,x,y\na,3,1\nb,2,0\n")
    sparse.save_npz("sparse.npz", sparse.csr_array([[3, 1], [2, 0]]))
    readings, read_file = [], detect.read_file
    monkeypatch.setattr(detect, "read_file", lambda *a: readings.append(a) or read_file(*a))
    assert command("fit", name, "-r", 1, "--loss", "poisson", "-o", "m").status == 0
    assert len(readings) == 1
    assert_allclose(load("m").W.ravel(), [5 / 6, 1 / 6], rtol=1e-3)


@pytest.fixture
def clicks(command):
    """Two crowds, each of which clicks among its own ten items."""
    rng = np.random.default_rng(0)
    lines = [f"u{u},{'ab'[u % 2]}{i}\n" for u in range(80) for i in rng.choice(10, 7)]
    Path("clicks.csv").write_text("user,item\n" + "".join(lines))
    return {line.strip().split(",")[1] for line in lines[:7]}


def test_a_log_of_clicks_gives_lists_of_what_the_like_minded_picked(command, clicks):
    fitted = command("fit", "clicks.csv", "-r", 1, "-o", "m")
    assert (fitted.status, fitted.err) == (0, "")
    listed = command("recommend", "m", "u0", "-n", 10 - len(clicks)).out.split()[1:]
    assert {line.split(",")[0] for line in listed} == {f"a{i}" for i in range(10)} - clicks


def test_components_of_clicks_come_from_the_poisson_loss(command, clicks):
    assert "--loss poisson" in command("fit", "clicks.csv", "-r", "auto").err
    assert command("fit", "clicks.csv", "-r", 2, "--loss", "poisson", "-o", "m").status == 0
    assert_allclose(np.sort(load("m").W[:10].sum(axis=0)), [0, 1], atol=0.01)


WIDE = "id,p,q,r,s\na,1,5,2,4\nb,3,1,2,2\nc,2,2,5,1\n"
AXIS = "".join(f"{400 + k},{k * 7 % 5}.5,{k * 3 % 7}.5,{k % 2}.5,1.5\n" for k in range(9))
ADVISED = {
    "layout": ("a,b,c\n1,2,3\n1,4,5\n2,2,1\n", ""),
    "header": ("Time,1,2,4,8\na,5,3,6,2\nb,3,2,6,1\n", ""),
    "decimal": ("a;b\n1,234;5\n2;3\n", ""),
    "one column": ("x\n1,5\n2,25\n", ""),
    "columns": ("user,item,x,y\n1,1,1,2\n2,1,3,4\n1,2,2,2\n", ""),
    "duplicates": ("user,item,rating\nu,i,1\nu,i,2\nv,j,3\n", ""),
    "words": ("id,p,my note,q,by\na,1,ok,2,Al\nb,3,7,1,Bo\nc,2,no,5,4\n", ""),
    "events": ("user,item,event\nu,i,view\nu,j,buy\nv,j,view\n", ""),
    "first sample": ("x,A,B,C,D\n" + AXIS, "--samples columns"),
    "after row numbers": (
        ",x,A,B,C,D\n" + "".join(f"{k},{line}\n" for k, line in enumerate(AXIS.split())),
        "--samples columns",
    ),
    "no numbers": ("id\n1\n2\n4\n", ""),
    "pixels": (WIDE, "--samples pixels"),
}
_FLAG = re.compile(
    r"--(?:(?:layout|samples|duplicates) (?!pixels)\w+|(?:decimal|delimiter) [.,]|columns 1 2 3"
    r"|(?:no-)?(?:header|labels)|ignore (?!or |and )[^.]+?(?=\.| or ))"
)


@pytest.mark.filterwarnings("ignore::bssmf.ConvergenceWarning")
@pytest.mark.parametrize("case", ADVISED)
def test_each_flag_that_an_error_advises_makes_the_fit_succeed(command, case):
    content, flags = ADVISED[case]
    Path("x").write_text(content)
    line = ["fit", "x", "-r", 1, "--json", "--prior", "none", *flags.split()]
    refused = command(*line)
    assert refused.status == 1
    advice = _FLAG.findall(refused.err)
    assert advice
    for flag in advice:
        followed = command(*line, *shlex.split(flag))
        assert followed.status == 0, (flag, followed.err)
        assert json.loads(followed.out)["n_samples"]
