"""The reference pages, made from the docstrings of all that is public."""

import inspect
import shutil
from pathlib import Path

import bssmf
from bssmf._api.selection import RankSelection
from bssmf._data.labels import Labelled
from bssmf._fields.ratings.recommend import Recommendations


def public_objects():
    """Return the groups of the reference, each with its objects by their full names."""

    def of(module, names):
        return {f"{module.__name__}.{name}": getattr(module, name) for name in names}

    top = of(bssmf, [*bssmf.__all__, "BSSMF", "BSSMFImputer"])
    classes = {name: found for name, found in top.items() if inspect.isclass(found)}
    results = {
        f"{one.__module__}.{one.__name__}": one
        for one in (Labelled, RankSelection, Recommendations)
    }
    modules = bssmf.penalties, bssmf.plot, bssmf.identifiability, bssmf.metrics, bssmf.datasets
    return {
        "Functions": {name: found for name, found in top.items() if name not in classes},
        "Classes": classes | results,
    } | {module.__name__: of(module, module.__all__) for module in modules}


def _page(name, found):
    short = name.rpartition(".")[2]
    if not inspect.isclass(found):
        body = f"autofunction:: {name}"
    elif short.startswith("BSSMF"):  # scikit-learn documents the methods that it adds.
        own = "fit", "transform", "fit_transform", "inverse_transform", "score"
        listed = ", ".join(one for one in own if hasattr(found, one))
        body = f"autoclass:: {name}\n   :members: {listed}"
    elif ".penalties." in name:
        body = f"autoclass:: {name}"
    else:  # Users are given these, and never make them.
        body = f"autoclass:: {name}()\n   :members:"
    return f"{short}\n{'=' * len(short)}\n\n.. {body}\n"


def write(folder: Path) -> str:
    """Write a page for each object, and return the Markdown that lists them."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    text = ""
    for group, objects in public_objects().items():
        # Some file systems cannot tell bssmf from BSSMF.
        files = [
            name.replace("._", ".") + "-class" * inspect.isclass(one)
            for name, one in objects.items()
        ]
        for file, (name, found) in zip(files, objects.items(), strict=True):
            (folder / f"{file}.rst").write_text(_page(name, found), "utf-8")
        names = "".join(f"   ~{name}\n" for name in objects)
        pages = "".join(f"{folder.name}/{file}\n" for file in files)
        text += (
            f"\n## {group}\n\n```{{eval-rst}}\n.. autosummary::\n   :nosignatures:\n\n{names}```\n"
        )
        text += f"\n```{{toctree}}\n:hidden:\n:caption: {group}\n\n{pages}```\n"
    return text
