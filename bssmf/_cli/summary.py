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
        "Train RMSE  {train_rmse:.4g}",
    ]
    if "rank_rmse" in summary:
        tried = ", ".join(f"{r}: {error:.4g}" for r, error in summary["rank_rmse"].items())
        lines.insert(3, f"Ranks       held-out RMSE at {tried}")
    if "test_rmse" in summary:
        lines.append(
            "Test RMSE   {test_rmse:.4g} on {n_test:,} held-out entries "
            "(each feature's mean: {baseline_rmse:.4g})"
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
