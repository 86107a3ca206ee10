"""Taking in further entries: each row's and column's posterior is the prior for its new ones."""

from typing import NamedTuple

import numpy as np

from bssmf._data.base import Matrix
from bssmf._problem.factor import Factor
from bssmf._solvers.learned.inference import FactorPosterior, expected, reweighted
from bssmf._solvers.learned.prior import Prior
from bssmf_kernels.layout import Array, diagonal, pack, pad, unpack
from bssmf_kernels.moments import invert
from bssmf_kernels.qp import Effort

_TURNS = 1, 0, 1  # columns, rows, columns. Further turns gain nothing.
# Variational covariances are too small, and say nothing of how hard a bound is pressed. These two
# were chosen on MovieLens. They shape a step, and are not kept.
_SOFTENING, _AT_A_BOUND = 0.7, 10.0
_EFFORT = Effort(sweeps=8, patience=3, tolerance=1e-3)
_AT_ONCE = 1024


class Belief(NamedTuple):
    """What is known of some rows of a factor, in the solver's units."""

    factor: Factor
    means: Array  # padded and feasible
    covariances: Array  # packed
    levels: Array | None  # of noise, if entries are weighted by them
    pulls: Array | float = 0.0  # precision times any change in the prior's mean
    new: Array = np.empty(0, bool)


def with_prior(belief: Belief, prior: Prior, before: Array, now: Array, new: Array) -> Belief:
    """The prior's means, `before` and `now`, follow the pattern. The `new` rows have only that."""
    belief.covariances[new] = pack(prior.covariance)
    shifts = now - np.where(new[:, None], belief.means[:, : prior.rank], before)
    return belief._replace(pulls=shifts @ prior.precision, new=new)


def take_in(data: Matrix, rows: Belief, columns: Belief, noise: float) -> list[FactorPosterior]:
    """Return the posteriors of the rows and of the columns. Each round begins at the beliefs."""
    beliefs = rows, columns
    priors = [_as_a_problem(belief, noise) for belief in beliefs]
    found = [FactorPosterior(pad(one.means), one.covariances, one.levels) for one in beliefs]
    for side in _TURNS:
        factor, (precisions, stiffness, linear), own = (
            beliefs[side].factor,
            priors[side],
            found[side],
        )
        problem = expected(data, found[1 - side], factor.rank, by_column=bool(side))
        problem = problem if own.levels is None else reweighted(problem, own.levels)
        covariances = problem.matrix + precisions
        problem.matrix[:] += stiffness
        problem.linear[:] += linear
        factor.solve(problem, own.means, _EFFORT)
        invert(covariances, factor.rank, noise, in_plane=factor.simplex)
        found[side] = own._replace(covariances=covariances)
    return found


def _as_a_problem(belief: Belief, noise: float) -> tuple[Array, Array, Array]:
    """Return the precisions, and the matrices and linear terms that hold the means in place."""
    region, rank = belief.factor.region, belief.factor.rank
    precisions, new = pad(belief.covariances), belief.new[:, None]
    invert(precisions, rank, noise, in_plane=region.simplex)
    x, linear = belief.means[:, :rank], np.zeros_like(belief.means)
    pressed = ((x <= region.lower[:, None]) | (x >= region.upper[:, None])) & ~new
    stiffness = precisions * np.where(new, 1, _SOFTENING).astype(x.dtype)
    stiffness[:, diagonal(rank)] *= np.where(pressed, _AT_A_BOUND, 1)
    for part in (slice(top, top + _AT_ONCE) for top in range(0, len(x), _AT_ONCE)):
        linear[part, :rank] = (unpack(stiffness[part], rank) @ x[part, :, None])[..., 0]
    linear[:, :rank] += noise * belief.pulls
    return precisions, stiffness, linear
