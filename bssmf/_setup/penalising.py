"""`penalty_W` and `penalty_H`: their checks, and the transform that adds them to a problem."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bssmf._problem.adapters import Coupling, OnBasis, OnMixtures, View, is_separable, kind_of
from bssmf._problem.penalties import both
from bssmf._problem.problem import Problem, Transform
from bssmf._problem.sample_scale import SampleScale
from bssmf._solvers.base import Solver
from bssmf._solvers.smoothness import against_inflation, chosen_weight, noise_of, pilot_fit
from bssmf.penalties import L1, Smooth

# What a degree of freedom of W counts for where no volume is added: more smoothing then narrows the
# simplex in its place. Chosen on planted spectra.
_CAUTION = 2.0


@dataclass(frozen=True)
class WithPenalties(Transform):
    """Adds them to any that the problem has, and notes their weights in what the loss learns."""

    on_W: Any
    on_H: Any

    def _check(self, problem: Problem) -> None:
        """Refuse a penalty that does not fit X, or that could not do what it is for."""
        scaled, all_known = isinstance(problem.scale, SampleScale), problem.all_of_W is not None
        if self.on_W is not None and all_known:
            raise ValueError("penalty_W has nothing to change: all of W is known. Leave it out.")
        signed = (problem.loss.bounds.a < 0).any(), problem.model == "mf"
        summed = scaled, scaled or problem.mixtures.simplex
        remedies = "give a=0", "use nmf()"
        for k, (name, one) in enumerate([("W", self.on_W), ("H", self.on_H)]):
            if isinstance(one, L1) and summed[k]:
                raise ValueError(
                    f"L1 on {name} is constant here, since each column of {name} has a fixed sum. "
                    "Use nmf() with a penalty on each factor, or leave it out."
                )
            if isinstance(one, L1) and signed[k]:
                raise ValueError(
                    f"L1 needs a nonnegative factor, and {name} may be negative here. Use L2, or "
                    f"{remedies[k] if problem.model != 'mf' else remedies[1]}."
                )
            if type(one) is Smooth:
                _check_neighbours(one, name, problem.blocks.shape[k])
        if self._kinds[1] == "chosen" and problem.loss.counts and not all_known:
            raise ValueError(
                "For counts, Smooth() on H can choose its weight only where all of W is known. "
                "Give known_W, such as the W of a plain fit, or give Smooth a weight."
            )
        if not (summed[1] or all_known):
            remedy = "use bssmf(), whose H sums to 1; with sample_scale=True it is an NMF"
            if self.on_W is None or self.on_H is None:
                name, other = "HW" if self.on_W is None else "WH"
                raise ValueError(
                    f"penalty_{name} alone does nothing in {problem.model}(): {name} would shrink "
                    f"and {other} grow. Add a penalty_{other}, such as L2, or {remedy}."
                )
            if "chosen" in self._kinds:
                raise ValueError(
                    f"Smooth() cannot choose its weight in {problem.model}(), where W and H trade "
                    f"their sizes. Give it a weight, or {remedy}."
                )

    def apply(self, problem: Problem) -> Problem:
        if problem.fixed_W is not None:
            return WithPenalties(None, self.on_H)._added_to(problem)
        self._check(problem)
        if "chosen" not in self._kinds:
            return self._added_to(problem)
        noise = noise_of(pilot := pilot_fit(problem))
        alone = not problem.penalised and (self.on_H is None or self._kinds[1] == "chosen")
        offsets = (
            alone and not problem.known and problem.loss.quadratic and problem.mixtures.simplex
        )
        noises = noise * (1 if offsets else _CAUTION), noise
        weighted = self._weighted(pilot, noises)
        if offsets:
            smoothed = None if self.on_H is None else pilot_fit(weighted._added_to(problem))
            problem = against_inflation(problem, noise, smoothed)
        if problem.loss.quadratic and self._kinds[0] == "chosen":
            # That pilot's H has fitted the noise in W, and would defend it.
            weighted = self._weighted(pilot_fit(weighted._added_to(problem)), noises)
        return weighted._added_to(problem, self._kinds)

    @property
    def _kinds(self) -> tuple[str, str]:
        return kind_of(self.on_W), kind_of(self.on_H)

    def _weighted(self, pilot: Solver, noises: tuple[float, float]) -> "WithPenalties":
        view, given = _view_of(pilot.problem), [self.on_W, self.on_H]
        for k in np.flatnonzero(np.array(self._kinds) == "chosen"):
            weight = chosen_weight(given[k], pilot, view, noises[k], by_column=bool(k))
            given[k] = replace(given[k], weight=weight)
        return WithPenalties(*given)

    def _added_to(self, problem: Problem, kinds: tuple[str, str] | None = None) -> Problem:
        view, unit, given = _view_of(problem), problem.loss.unit, {"W": self.on_W, "H": self.on_H}
        weights = {
            f"{kind}_{name}": np.array([0.0 if kind == "own" else float(one.weight)])
            for kind, (name, one) in zip(kinds or self._kinds, given.items(), strict=True)
            if one is not None
        }
        problem = replace(problem, loss=problem.loss.with_parameters(weights))
        if given["W"] is not None:
            on_W = OnBasis(given["W"], unit, view)
            problem = replace(problem, penalty_W=both(problem.penalty_W, on_W))
            problem = replace(problem, fills_empty_rows=not is_separable(given["W"]))
        if given["H"] is None:
            return problem
        sizes = np.ones(problem.rank)
        sizes[: len(view.known_sizes)] = view.known_sizes
        on_H = OnMixtures(given["H"], unit, sizes, bool(view.common))
        if is_separable(given["H"]) and (not view.common or problem.all_of_W is not None):
            return replace(problem, penalty_H=both(problem.penalty_H, on_H))
        return replace(problem, coupling=Coupling(on_H, view))


def _check_neighbours(smooth: Smooth, name: str, count: int) -> None:
    what = "features" if name == "W" else "samples"
    if smooth.graph is None and count < 3:
        raise ValueError(f"Smooth needs at least 3 {what}, and X has {count}. Leave it out.")
    if smooth.graph is not None and (nodes := np.shape(smooth.graph)[0]) != count:
        raise ValueError(
            f"The graph of penalty_{name} has {nodes} nodes, but X has {count} {what}. Give a node "
            "for each, in their order."
        )


def _view_of(problem: Problem) -> View:
    """It follows `SampleScale.undo`. Scales that average 1 give W about the mean sample's sum."""
    loss, known, common = problem.loss, problem.sized_known, None
    shift, scale = (part.astype(np.float64)[:, None] for part in problem.units)
    weights = np.broadcast_to(loss.row_scales, len(shift))
    if isinstance(problem.scale, SampleScale):
        common = loss.component_sum or float(weights @ problem.blocks.summary.filled_means) or 1.0
        if known.W is not None:
            sums = weights @ known.W
            if not loss.component_sum or np.abs(sums / common - 1).max() > 0.05:
                common = float(sums.mean())
    return View(shift, scale, weights[:, None], common, np.ones(known.n_components) * known.sizes)
