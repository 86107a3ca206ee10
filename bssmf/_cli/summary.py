"""The summary of a fit, for a program or for a person."""

import json
import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from bssmf._api.selection import STILL_FALLING
from bssmf._model import Fitted, as_factorization
from bssmf._model.marks import components
from bssmf._problem.losses import LOSSES
from bssmf._setup.settings import Settings

if TYPE_CHECKING:
    from bssmf.identifiability import Ambiguity

_HIGHEST_DOUBTED_RANK = 20  # Beyond it the search would take as long as the fit.
_PENALTIES = {"own": "your own", "chosen": "smoothness", "Smooth": "smoothness"}
_ENDINGS = {
    "converged": "converged",
    "stopped": "not converged",
    "predictions settled": "until the predictions settled (--tol 1e-4 waits for the components)",
}


def ranges_of(model: Fitted) -> "Ambiguity | None":
    """Measure how far the shares can move, unless something was asked to choose among them."""
    from bssmf.identifiability import ambiguity

    about = model.about
    chosen = model.posterior or about.min_volume or model.B is not None
    if chosen or about.model == "mf" or len(model.H) > _HIGHEST_DOUBTED_RANK:
        return None
    return ambiguity(as_factorization(model), thorough=False)


def doubt_about(model: Fitted, ranges: "Ambiguity | None") -> str | None:
    if not model.bounds().on_components:
        return (
            "Only the predictions are bounded, so these components are not possible samples, and "
            "their shares have no meaning. To read them, fit without --bounds-on predictions."
        )
    if ranges and ranges.wide:
        return f"{ranges} See --bounds, --known-w, --known-h, --archetypal and --min-volume."
    return None


def distrusted(model: Fitted) -> dict[str, Any] | None:
    """Name what the robust loss gave under half its weight."""
    if "n_gross" not in model.learned:
        return None
    found: dict[str, Any] = {"n_entries": int(model.learned["n_gross"][0])}
    for key, axis, labels in (
        ("features", "row", model.row_labels),
        ("samples", "column", model.column_labels),
    ):
        places = np.flatnonzero(model.learned[f"{axis}_weights"] < 0.5)
        found[key] = list(map(str, places if labels is None else labels[places]))
    return found


def in_words(doubted: dict[str, Any], naming: tuple[str, ...] = ("features", "samples")) -> str:
    parts = [f"{doubted['n_entries']:,} of the entries"] * bool(doubted["n_entries"])
    for key in "features", "samples":
        if names := doubted[key]:
            listed = f" ({', '.join(names[:8])}{', ...' * (len(names) > 8)})"
            parts.append(f"{len(names):,} of the {key}{listed * (key in naming)}")
    return "; ".join(parts) or "nothing"


def as_a_note(remark: str) -> str:
    return f"Note: {remark.replace('check=False', '--no-check')}."


def adjustments(model: Fitted) -> dict[str, str]:
    """Say what shaped the fit beside the data. No batch is named, since it may be one sample."""
    said = {}
    if (weights := model.learned.get("sample_weight")) is not None:
        effective = weights.sum() ** 2 / (weights**2).sum()
        said["Weights"] = (
            f"the fit and the shares are weighted; the effective sample size is {effective:,.0f}"
        )
    if batches := model.notes.get("batches"):
        said["Batches"] = f"{len(batches):,}, whose effects are kept out of the components"
    if penalties := [
        f"{_PENALTIES.get(kind, kind)} on {name[-1]}"
        + f", of weight {weight:.3g}" * (kind != "own")
        + " (chosen from the data)" * (kind == "chosen")
        for name, (kind, weight) in model.penalties.items()
    ]:
        said["Penalties"] = "; ".join(penalties)
    return said


def held_by(model: Fitted) -> str:
    """Say what a model's file tells of single samples."""
    parts = ["id"] * (model.column_labels is not None) + ["group"] * ("groups" in model.notes)
    if len(model.seen.indices) and not model.seen.inverted:
        parts.append("items" if model.seen.grades is None else "ratings")
    held = f"{', '.join(parts)} and mixture" if parts else "mixture"
    return f"only you can read it, since it holds each sample's {held}"


def summarise(model: Fitted, settings: Settings) -> dict[str, Any]:
    about, loss = model.about, settings.loss_type
    hidden = model.notes.get("n_test", 0) if loss.holds_out == "entries" else 0
    dispersions = model.learned.get("dispersion")
    tables = dict(zip(("row_features", "column_features"), model.sides, strict=True))
    bounds = [
        float(bound[0]) if (bound == bound[0]).all() else None for bound in (model.a, model.b)
    ]
    chosen = as_factorization(model).settings
    return {
        "read_as": model.notes["read_as"],
        "n_features": len(model.W),
        "n_samples": model.H.shape[1],
        "n_observed": about.n_observed + hidden,
        "rank": settings.rank,
        "bounds": [None, None] if None in bounds else bounds,
        "settings": chosen,
        "reasons": model.choices,
        "remarks": model.notes.get("remarks", []),
        "adjustments": adjustments(model),
        "chosen_for_a_scene": chosen if "scene_shape" in model.notes else {},
        "chosen_for_a_reference": chosen
        if about.n_known and "scene_shape" not in model.notes
        else {},
        "prior": settings.prior,
        "bounds_on": settings.bounds_on,
        **{name: table and list(map(str, table.features)) for name, table in tables.items()},
        "n_init": settings.n_init,
        "n_iter": len(model.history),
        "converged": bool(model.converged),
        "ending": model.ending,
        "loss": loss.name,
        "sample_scale": settings.has_sample_scale,
        "archetypal": settings.archetypal,
        "sparse_H": settings.sparse_H,
        "distrusted": distrusted(model),
        "dispersion": None if dispersions is None else float(np.median(dispersions)),
        "min_volume": settings.min_volume,
        "ambiguity": doubt_about(model, ranges_of(model)),
        "log_likelihood": about.log_likelihood,
        "train_rmse": None,
        f"train_{loss.error_name.lower()}": about.error(model.loss),
        "components": [
            {"name": name, "share": share}
            | {"high": [mark.name for mark in high], "low": [mark.name for mark in low]}
            for name, (share, high, low) in zip(
                model.component_names, components(model, 3), strict=True
            )
        ],
    }


def as_json(summary: dict[str, Any]) -> str:
    # JSON has no infinity.
    bounds = [
        bound if bound is not None and math.isfinite(bound) else None for bound in summary["bounds"]
    ]
    return json.dumps(summary | {"bounds": bounds})


def as_text(summary: dict[str, Any]) -> str:
    lines = [
        "File        {file}",
        "Read as     {read_as}",
        "Data        {n_features:,} features x {n_samples:,} samples, {n_observed:,} observed",
        "Model       rank {rank}, bounds "
        + (
            "each feature's own range"
            if summary["bounds"][0] is None
            else "{bounds[0]:g} to {bounds[1]:g}"
        ),
        "Prior       "
        + (
            "learned (--prior none turns it off, and checks if the components are unique)"
            if summary["prior"]
            else "none"
        ),
        "Fit         {n_iter:,} iteration"
        + "s" * (summary["n_iter"] != 1)
        + " in {seconds:.1f} s, {ending}",
    ]
    if summary["n_init"] == "search":
        lines[-1] = (
            "Fit         a search of splits and merges in {seconds:.1f} s, {ending} "
            "(--n-init 1 turns it off)"
        )
    loss = LOSSES[summary["loss"]]
    name, key = loss.error_name, loss.error_name.lower()
    title = name.replace("deviance", "dev.")
    lines.append(f"Train {title}  {summary[f'train_{key}']:.4g}")
    if summary["log_likelihood"] is not None:
        lines[4] = "Loss        {loss}; log-likelihood {log_likelihood:,.1f}"
        lines[4] += "; median dispersion {dispersion:.3g}" * (summary["dispersion"] is not None)
        lines[4] += "; with a learned prior" * bool(summary["prior"])
    if summary["distrusted"]:
        doubted = in_words(summary["distrusted"]).replace("{", "{{").replace("}", "}}")
        lines[4] = f"Loss        {loss.name}; it distrusted {doubted}"
    if summary["sample_scale"]:
        lines[3] = "Model       rank {rank}, with a scale for each sample"
    lines[3] += ", of archetypes" * summary["archetypal"]
    lines[3] += ", of which each uses only some" * summary["sparse_H"]
    lines[3] += ", with a volume penalty of {min_volume:g}" * bool(summary["min_volume"])
    lines[3] += ", on the predictions only" * (summary["bounds_on"] == "predictions")
    for axis in "column", "row":
        if features := summary[f"{axis}_features"]:
            listed = f"Features    of the {axis}s: {', '.join(features)}"
            wrapped = textwrap.fill(listed, 100, subsequent_indent=12 * " ")
            lines.insert(5, wrapped.replace("{", "{{").replace("}", "}}"))
    lines[5:5] = [f"{name:12}{text}" for name, text in summary["adjustments"].items()]
    for reason, chosen in reversed(summary["reasons"].items()):
        if all(name.endswith(".weight") for name in chosen):  # It is among the penalties.
            continue
        flags = (
            f"--{name.replace('_', '-')}{'' if value is True else f' {value}'.removesuffix('.0')}"
            for name, value in chosen.items()
            if value is not False
        )
        said = f"Chosen      {' '.join(flags).replace('None', 'none')}: {reason}"
        lines.insert(4, said.replace("{", "{{").replace("}", "}}"))
    if f"rank_{key}" in summary:
        tried = ", ".join(f"{r}: {error:.4g}" for r, error in summary[f"rank_{key}"].items())
        counts = ", ".join(f"{count} of {r}" for r, count in summary["rank_recurring"].items())
        lines[3:3] = [
            f"Ranks       held-out {name} at {tried}",
            f"Recurring   between two halves of the samples: {counts}",
        ]
    if "n_test" in summary:
        lines.append(
            f"Test {title}   {summary[f'test_{key}']:.4g} on {summary['n_test']:,} held-out "
            f"{loss.holds_out} (each feature's mean: "
            f"{summary[f'baseline_{key}']:.4g})"
        )
    ending = _ENDINGS[summary["ending"]]
    lines = [
        line.format_map(summary | {"ending": ending})
        for line in lines + ["Saved       {saved}", "Private     {holds}"] * ("saved" in summary)
    ]
    for remark in summary["remarks"]:
        lines += ["", *textwrap.wrap(as_a_note(remark), 80)]
    for caution in summary.get("rank_still_falling") and STILL_FALLING, summary["ambiguity"]:
        lines += ["", *textwrap.wrap(f"Caution: {caution}", 80)] if caution else []
    for k, component in enumerate(summary["components"]):
        name = "" if component["name"] == f"component {k}" else f" ({component['name']})"
        lines.append(f"\nComponent {k}{name}, {component['share']:.0%} of the mix")
        lines += [
            f"  {side:4}  {'; '.join(component[side])}"
            for side in ("high", "low")
            if component[side]
        ]
    # A label must not steer the terminal.
    return "".join(
        letter if letter.isprintable() or letter == "\n" else " " for letter in "\n".join(lines)
    )
