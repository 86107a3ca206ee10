"""The summary of a fit, for a program or for a person."""

import json
import math
from typing import Any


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
        "Prior       " + ("learned (--prior none turns it off)" if summary["prior"] else "none"),
        "Fit         {n_iter:,} iterations in {seconds:.1f} s, {ending}",
    ]
    name = "RMSE" if summary["loss"] == "squared" else "deviance"
    key, title = name.lower(), name if name == "RMSE" else "dev."
    lines.append(f"Train {title}  {summary[f'train_{key}']:.4g}")
    if summary["log_likelihood"] is not None:
        lines[4] = "Loss        {loss}; log-likelihood {log_likelihood:,.1f}"
    if f"rank_{key}" in summary:
        tried = ", ".join(f"{r}: {error:.4g}" for r, error in summary[f"rank_{key}"].items())
        lines.insert(3, f"Ranks       held-out {name} at {tried}")
    if "n_test" in summary:
        lines.append(
            f"Test {title}   {summary[f'test_{key}']:.4g} on {summary['n_test']:,} held-out "
            f"entries (each feature's mean: {summary[f'baseline_{key}']:.4g})"
        )
    ending = "converged" if summary["converged"] else "not converged"
    lines = [
        line.format(**summary, ending=ending)
        for line in lines + ["Saved       {saved}"] * ("saved" in summary)
    ]
    for k, component in enumerate(summary["components"]):
        lines.append(f"\nComponent {k}, {component['share']:.0%} of the mix")
        lines += [
            f"  {side:4}  {'; '.join(component[side])}"
            for side in ("high", "low")
            if component[side]
        ]
    # A label must not steer the terminal.
    return "".join(
        letter if letter.isprintable() or letter == "\n" else " " for letter in "\n".join(lines)
    )
