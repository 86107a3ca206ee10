"""The summary of a fit, for a program or for a person."""

import json
import math
import textwrap
from typing import Any

from bssmf._model import Fitted, as_factorization
from bssmf._model.marks import components
from bssmf._problem.losses import LOSSES
from bssmf._problem.settings import Settings

_HIGHEST_DOUBTED_RANK = 20  # Beyond it the search would take as long as the fit.


def doubt_about(model: Fitted) -> str | None:
    """Say so if other components fit as well, and nothing was asked to choose among them."""
    from bssmf.identifiability import ambiguity

    about = model.about
    if not model.bounds().on_components:
        return (
            "Only the predictions are bounded, so these components are not possible samples, and "
            "their shares have no meaning. To read them, fit without --bounds-on predictions."
        )
    if model.posterior or about.min_volume or model.B is not None or about.model == "mf":
        return None
    if len(model.H) > _HIGHEST_DOUBTED_RANK:
        return None
    found = ambiguity(as_factorization(model), thorough=False)
    return (
        f"{found} See --known-w, --known-h, --archetypal and --min-volume." if found.wide else None
    )


def summarise(model: Fitted, settings: Settings) -> dict[str, Any]:
    about, loss = model.about, settings.loss_type
    hidden = model.notes.get("n_test", 0) if loss.holds_out == "entries" else 0
    tables = {"row_features": settings.row_features, "column_features": settings.column_features}
    return {
        "read_as": model.notes["read_as"],
        "n_features": len(model.W),
        "n_samples": model.H.shape[1],
        "n_observed": about.n_observed + hidden,
        "rank": settings.rank,
        "prior": settings.prior,
        "bounds_on": settings.bounds_on,
        **{name: table and list(map(str, table.features)) for name, table in tables.items()},
        "n_iter": len(model.history),
        "converged": bool(model.converged),
        "loss": loss.name,
        "sample_scale": settings.has_sample_scale,
        "archetypal": settings.archetypal,
        "min_volume": settings.min_volume,
        "ambiguity": doubt_about(model),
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
    loss = LOSSES[summary["loss"]]
    name, key = loss.error_name, loss.error_name.lower()
    title = name.replace("deviance", "dev.")
    lines.append(f"Train {title}  {summary[f'train_{key}']:.4g}")
    if summary["log_likelihood"] is not None:
        lines[4] = "Loss        {loss}; log-likelihood {log_likelihood:,.1f}"
    if summary["sample_scale"]:
        lines[3] = "Model       rank {rank}, with a scale for each sample"
    lines[3] += ", of archetypes" * summary["archetypal"]
    lines[3] += ", with a volume penalty of {min_volume:g}" * bool(summary["min_volume"])
    lines[3] += ", on the predictions only" * (summary["bounds_on"] == "predictions")
    for axis in "column", "row":
        if features := summary[f"{axis}_features"]:
            listed = f"Features    of the {axis}s: {', '.join(features)}"
            wrapped = textwrap.fill(listed, 100, subsequent_indent=12 * " ")
            lines.insert(5, wrapped.replace("{", "{{").replace("}", "}}"))
    if chosen := summary["chosen_for_a_scene"]:
        flags = (
            f"--{name.replace('_', '-')}{'' if value is True else f' {value:g}'}"
            for name, value in chosen.items()
            if value
        )
        lines.insert(4, f"Chosen      for a scene: {' '.join(flags)}")
    if f"rank_{key}" in summary:
        tried = ", ".join(f"{r}: {error:.4g}" for r, error in summary[f"rank_{key}"].items())
        lines.insert(3, f"Ranks       held-out {name} at {tried}")
    if "n_test" in summary:
        lines.append(
            f"Test {title}   {summary[f'test_{key}']:.4g} on {summary['n_test']:,} held-out "
            f"{loss.holds_out} (each feature's mean: "
            f"{summary[f'baseline_{key}']:.4g})"
        )
    ending = "converged" if summary["converged"] else "not converged"
    lines = [
        line.format(**summary, ending=ending)
        for line in lines + ["Saved       {saved}"] * ("saved" in summary)
    ]
    if summary["ambiguity"]:
        lines += ["", *textwrap.wrap(f"Caution: {summary['ambiguity']}", 80)]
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
