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


EXAMPLES = [*DOCUMENTED, "bssmf.BSSMF", "bssmf.BSSMFImputer"]
ON_REAL_DATA = [name for name in EXAMPLES if "datasets" in name]


def run_example(name):
    names = {"np": np} | {public: getattr(bssmf, public) for public in dir(bssmf)}
    text = inspect.getdoc((PUBLIC | DOCUMENTED)[name])
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    results = doctest.DocTestRunner().run(example)
    plt.close("all")
    return results


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name not in ON_REAL_DATA])
def test_the_example_runs_and_prints_what_it_says(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, tried = run_example(name)
    assert tried > failed == 0


@pytest.mark.usefixtures("data_folder")
@pytest.mark.parametrize("name", ON_REAL_DATA)
def test_the_example_of_a_data_set_prints_what_it_says(name):
    failed, tried = run_example(name)
    assert tried > failed == 0
