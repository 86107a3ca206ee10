"""Every public function names its arguments, and has an example that runs."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import bssmf
from docs.reference import public_objects

PUBLIC = {name: found for group in public_objects().values() for name, found in group.items()}
METHODS = inspect.getmembers(bssmf.Factorization, inspect.isfunction)
DOCUMENTED = {name: found for name, found in PUBLIC.items() if inspect.isfunction(found)}
DOCUMENTED |= {name: found for name, found in METHODS if not name.startswith("_")}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_every_argument_is_described(name):
    function = DOCUMENTED[name]
    section = inspect.getdoc(function).partition("Parameters\n---")[2]
    listed = re.findall(r"\w+", " ".join(re.findall(r"(?m)^\S[^:\n]*", section)))
    assert set(inspect.signature(function).parameters) - {"self"} <= set(listed)


@pytest.mark.parametrize("name", [*DOCUMENTED, "bssmf.BSSMF", "bssmf.BSSMFImputer"])
def test_the_example_runs_and_prints_what_it_says(name, request, tmp_path, monkeypatch):
    if "datasets" in name:
        request.getfixturevalue("data_folder")
    monkeypatch.chdir(tmp_path)
    names = {"np": np} | {public: getattr(bssmf, public) for public in dir(bssmf)}
    text = inspect.getdoc((PUBLIC | DOCUMENTED)[name])
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert tried > failed == 0
