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


def _on_the_model(summary: dict[str, Any]) -> str:
    a, b = summary["bounds"]
    bounds = "each feature's own range" if a is None else f"{a:g} to {b:g}"
    parts = [f"rank {summary['rank']}"]
    parts += ["with a scale for each sample" if summary["sample_scale"] else f"bounds {bounds}"]
    parts += ["of archetypes"] * summary["archetypal"]
    parts += ["of which each uses only some"] * summary["sparse_H"]
    if summary["min_volume"]:
        parts += [f"with a volume penalty of {summary['min_volume']:g}"]
    parts += ["on the predictions only"] * (summary["bounds_on"] == "predictions")
    return f"Model       {', '.join(parts)}"


def _on_the_loss_or_prior(summary: dict[str, Any]) -> str:
    if summary["distrusted"]:
        return f"Loss        {summary['loss']}; it distrusted {in_words(summary['distrusted'])}"
    if summary["log_likelihood"] is None:
        learned = "learned (--prior none turns it off, and checks if the components are unique)"
        return f"Prior       {learned if summary['prior'] else 'none'}"
    line = f"Loss        {summary['loss']}; log-likelihood {summary['log_likelihood']:,.1f}"
    if summary["dispersion"] is not None:
        line += f"; median dispersion {summary['dispersion']:.3g}"
    return line + "; with a learned prior" * bool(summary["prior"])


def _on_the_fit(summary: dict[str, Any]) -> str:
    count, ending = summary["n_iter"], _ENDINGS[summary["ending"]]
    ended = f"in {summary['seconds']:.1f} s, {ending}"
    if summary["n_init"] == "search":
        return f"Fit         a search of splits and merges {ended} (--n-init 1 turns it off)"
    return f"Fit         {count:,} iteration{'s' * (count != 1)} {ended}"


def as_text(summary: dict[str, Any]) -> str:
    loss = LOSSES[summary["loss"]]
    key, title = loss.error_name.lower(), loss.error_name.replace("deviance", "dev.")
    sizes = "{n_features:,} features x {n_samples:,} samples, {n_observed:,} observed"
    lines = [f"File        {summary['file']}", f"Read as     {summary['read_as']}"]
    lines.append(f"Data        {sizes.format_map(summary)}")
    if f"rank_{key}" in summary:
        tried = ", ".join(f"{r}: {error:.4g}" for r, error in summary[f"rank_{key}"].items())
        counts = ", ".join(f"{count} of {r}" for r, count in summary["rank_recurring"].items())
        lines.append(f"Ranks       held-out {loss.error_name} at {tried}")
        lines.append(f"Recurring   between two halves of the samples: {counts}")
    lines.append(_on_the_model(summary))
    for reason, chosen in summary["reasons"].items():
        if all(name.endswith(".weight") for name in chosen):  # It is among the penalties.
            continue
        flags = (
            f"--{name.replace('_', '-')}{'' if value is True else f' {value}'.removesuffix('.0')}"
            for name, value in chosen.items()
            if value is not False
        )
        lines.append(f"Chosen      {' '.join(flags).replace('None', 'none')}: {reason}")
    lines.append(_on_the_loss_or_prior(summary))
    lines += [f"{name:12}{text}" for name, text in summary["adjustments"].items()]
    for axis in "row", "column":
        if features := summary[f"{axis}_features"]:
            listed = f"Features    of the {axis}s: {', '.join(features)}"
            lines += textwrap.wrap(listed, 100, subsequent_indent=12 * " ")
    lines += [_on_the_fit(summary), f"Train {title}  {summary[f'train_{key}']:.4g}"]
    if "n_test" in summary:
        lines.append(
            f"Test {title}   {summary[f'test_{key}']:.4g} on {summary['n_test']:,} held-out "
            f"{loss.holds_out} (each feature's mean: {summary[f'baseline_{key}']:.4g})"
        )
    if "saved" in summary:
        lines += [f"Saved       {summary['saved']}", f"Private     {summary['holds']}"]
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
