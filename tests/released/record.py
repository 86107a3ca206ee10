"""Record what a release promises: `python tests/released/record.py FOLDER`, with it installed.

The tests beside this file hold every later commit to what each such folder has.
"""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import pickle
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import joblib
import numpy as np
import pandas as pd

import bssmf
from bssmf._cli import main

X = np.random.default_rng(0).integers(1, 6, (9, 12)).astype(float)
X[np.arange(9), np.arange(9)] = np.nan
FRAME = pd.DataFrame(X, np.arange(9) + 100, np.arange(12) + 200)
SHORT = {"max_iter": 4, "tol": 0, "random_state": 0}


def _parameters(function):
    def default(value):
        return "required" if value is inspect.Parameter.empty else repr(value)

    found = inspect.signature(function).parameters.values()
    return [f"{one.name} {one.kind.name} {default(one.default)}" for one in found]


def _public(names):
    return [name for name in names if not name.startswith("_")]


def _members(name, kind):
    """Return a class's own methods with their parameters, and its attributes with None."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("bssmf")]
    names = {member for base in own for member in _public(vars(base))}
    if dataclasses.is_dataclass(kind):
        names.update(_public(field.name for field in dataclasses.fields(kind)))
    members = {
        f"{name}.{member}": getattr(kind, member, None)
        for member in sorted(names)
        if not member.startswith("set_")  # scikit-learn adds these.
    }
    return {
        member: _parameters(value) if inspect.isfunction(value) else None
        for member, value in members.items()
    }


def names():
    """Return each public name, with its parameters if it can be called."""
    things = {name: getattr(bssmf, name) for name in _public(dir(bssmf))}
    for prefix, module in list(things.items()):
        if inspect.ismodule(module):
            del things[prefix]
            things |= {
                f"{prefix}.{name}": getattr(module, name)
                for name in getattr(module, "__all__", None) or _public(vars(module))
                if getattr(getattr(module, name), "__module__", "").startswith(module.__name__)
            }
    found = {}
    for name, thing in things.items():
        if inspect.isclass(thing):
            found |= _members(name, thing)
        callable_ = inspect.isfunction(thing) or name.startswith("BSSMF")
        found[name] = _parameters(thing) if callable_ else None
    model = bssmf.bssmf(X, 2, **SHORT)
    results = {
        "from_triplets()": bssmf.from_triplets([1], [2], [3]),
        "select_rank()": bssmf.select_rank(X, [1], **SHORT),
        "recommend_all()": model.recommend_all(),
        "BSSMF().fit()": bssmf.BSSMF(2, **SHORT).fit(X.T),
    }
    for name, result in results.items():
        own = {*_members(name, type(result)), *(f"{name}.{key}" for key in _public(vars(result)))}
        found |= dict.fromkeys(sorted(own))
    return found


def parsers():
    """Return the parser of each command."""
    with patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        with contextlib.suppress(SystemExit):
            main([])
    return parse.call_args.args[0]._subparsers._group_actions[0].choices


def commands():
    """Return each command's arguments in order, and its flags."""

    def describe(action):
        return {"nargs": action.nargs, "required": action.required} | {
            "choices": action.choices and list(action.choices)
        }

    return {
        name: {
            "arguments": [action.metavar for action in parser._get_positional_actions()],
            "flags": {flag: describe(one) for flag, one in parser._option_string_actions.items()},
        }
        for name, parser in parsers().items()
    }


def outputs():
    """Return the JSON keys and the CSV headers that the commands print."""

    def run(*words):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            assert main(list(map(str, words))) == 0
        return printed.getvalue()

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ratings, model = folder / "ratings.csv", folder / "model.npz"
        triplets = FRAME.T.stack().dropna().rename_axis(["user", "item"]).rename("rating")
        triplets.to_csv(ratings)
        fit = "fit", ratings, "-r", "auto", "--holdout", 0.2, "--max-iter", 3, "-o", model, "--json"
        summary = json.loads(run(*fit))
        run("export", model, folder)
        tables = {
            "predict": run("predict", model, ratings),
            "transform": run("transform", model, ratings),
            "recommend": run("recommend", model, 200),
            **{name: (folder / name).read_text("utf-8-sig") for name in ("W.csv", "H.csv")},
        }
    headers = {name: text.splitlines()[0].split(",") for name, text in tables.items()}
    return {
        "keys": {key: type(value).__name__ for key, value in summary.items()},
        "component keys": list(summary["components"][0]),
        # The number of components depends on the rank that was chosen.
        "headers": {
            name: [cell for cell in header if cell == "component 0" or " " not in cell]
            for name, header in headers.items()
        },
    }


def pickled():
    """Return objects that people keep. A model that has been used has cached private objects."""
    used = bssmf.bssmf(X, 2, prior="learned", **SHORT)
    used.predict(99, 0, unknown="average")
    return {
        "model": bssmf.nmf(FRAME, 2, **SHORT),
        "used model": used,
        "estimator": bssmf.BSSMF(2, **SHORT).fit(X.T),
        "imputer": bssmf.BSSMFImputer(2, **SHORT).fit(X.T),
        "lists": used.recommend_all(2),
        "selection": bssmf.select_rank(X, [1, 2], **SHORT),
        "stability": bssmf.identifiability.stability(X, 2, n_runs=2, **SHORT),
        "data": bssmf.from_triplets([1, 2], [3, 4], [5, 6]),
        "functions": [getattr(bssmf, name) for name in bssmf.__all__],
    }


def answers(kept):
    """Return what those objects say, as numbers."""
    model, used = kept["model"], kept["used model"]
    found = [
        model.predict(101, [201, 205]),
        model.transform(FRAME.iloc[:, :2]),
        model.recommend(201),
        used.predict([1, 99], 2, True, unknown="average"),
        used.transform(X[:, :2]),
        kept["estimator"].transform(X.T[:2]),
        kept["imputer"].transform(X.T[:2]),
        kept["lists"][3],
        kept["selection"].mean,
        kept["stability"].agreement,
        kept["data"].matrix.data,
    ]
    return np.concatenate([np.ravel(one) for one in found]).tolist()


if __name__ == "__main__":
    target, objects = Path(sys.argv[1]), pickled()
    (target / "objects.pickle").write_bytes(pickle.dumps(objects, 4))
    joblib.dump(objects, target / "objects.joblib", compress=3)
    record = {"names": names(), "commands": commands(), "outputs": outputs()}
    record["answers"] = answers(objects)
    (target / "interface.json").write_text(json.dumps(record, indent=1) + "\n")
