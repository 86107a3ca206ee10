"""H for new columns, with W fixed."""

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._common.arguments import as_generator
from bssmf._data.summary import Units
from bssmf._problem.constraints import mixture_region
from bssmf._problem.losses import Likelihood, Terms
from bssmf._problem.settings import Settings
from bssmf._solvers.alternating import EXACT
from bssmf._solvers.learned.columns import infer_new
from bssmf._solvers.learned.inference import Factor, Inference, make_feasible
from bssmf._solvers.learned.pattern import keep_features
from bssmf._solvers.learned.posterior import Posterior
from bssmf._solvers.multiplicative import match_totals
from bssmf._solvers.newton import BOLD, SAFE, tidy_mixtures
from bssmf._solvers.starts import draw_mixtures
from bssmf._solvers.titan import Steps, fixed_basis_steps
from bssmf_kernels.layout import Array, Region, pad
from bssmf_kernels.newton_step import newton_step
from bssmf_kernels.qp import Effort
from bssmf_kernels.solve import solve

_BOLD_STEPS = 60


def fold_in(blocks: Blocks, W: Array, average: Array, settings: Settings) -> Array:
    """Return a row of H for each column. One without entries gets `average`."""
    centre = W.mean(axis=1) if settings.solved_as == "bssmf" else np.zeros(len(W))
    if settings.model == "bssmf" and settings.solver != "auto":  # The paper subtracts one number.
        centre[:] = centre.mean()
    units = Units.around(centre, float(np.abs(W.T - centre).max()), blocks.dtype)
    blocks.use_units(units)
    basis = pad(units.to_solver(W), blocks.dtype)
    region = mixture_region(settings.solved_as, blocks.dtype)
    if settings.solver == "auto":
        effort = EXACT._replace(sweeps=settings.max_iter or EXACT.sweeps)
        return blocks.gather(_solve_block, basis, region, average, effort)
    seed = int(as_generator(settings.random_state).integers(2**63))
    blocks.total(draw_mixtures, settings.rank, region, seed)
    steps = fixed_basis_steps(basis, blocks, settings)
    return blocks.gather(_descend_block, basis, region, average, steps)


def fold_in_under_prior(
    blocks: Blocks, W: Array, average: Array, posterior: Posterior, settings: Settings
) -> Array:
    """Return each column's posterior mean."""
    blocks.use_units(posterior.units)
    region = mixture_region(settings.model, blocks.dtype)
    if posterior.column_side:
        blocks.scatter("side", settings.column_features.values)
    return blocks.gather(
        _infer_block, pad(posterior.units.to_solver(W)), region, average, posterior
    )


def fold_in_by_newton(
    blocks: Blocks, W: Array, average: Array, likelihood: Likelihood, settings: Settings
) -> Array:
    """Return each column's most likely row of H."""
    blocks.use_units(likelihood.units)
    lower, upper = likelihood.basis[1:3]
    basis = pad(likelihood.units.to_solver(W).clip(lower[:, None], upper[:, None]), blocks.dtype)
    terms = Terms(likelihood.formula, likelihood.weights, settings.rank)
    region = mixture_region(settings.solved_as, blocks.dtype, likelihood.least_mixture)
    return blocks.gather(_maximise_block, basis, region, average, terms, settings.max_iter or 200)


def _maximise_block(
    block: Block, W: Array, region: Region, average: Array, terms: Terms, steps: int
) -> Array:
    H = pad(
        np.broadcast_to(0.9 * average + 0.1 * average.mean(), (block.width, terms.rank)), W.dtype
    )
    enough = 0.1 * np.finfo(W.dtype).eps ** 0.5
    if not region.simplex:
        block.state["H"] = H
        match_totals(block, W, terms, region)
    for step in range(steps):
        near = terms.near(block, W, H, by_column=True, wanted="slopes")
        before, H = (
            H,
            newton_step(near, region, H, terms.rank, BOLD if step < _BOLD_STEPS else SAFE, EXACT),
        )
        # The slope times the step is about twice what a column still had to gain.
        if np.abs(np.einsum("jk,jk->j", near.gradients, H - before)).max() <= enough:
            break
    return _with_average(block, tidy_mixtures(H, region, terms.rank), average)


def _infer_block(
    block: Block, W: Array, region: Region, average: Array, posterior: Posterior
) -> Array:
    state, side, levels = block.state, posterior.column_side, posterior.levels
    state["H"] = pad(np.broadcast_to(average, (block.width, len(average))), W.dtype)
    keep_features(block, posterior.projection, side.width if side else 0)
    weighed = levels.rows if levels and levels.weigh_entries else None
    given = Inference(posterior.column_prior, posterior.noise, region, EXACT)
    basis = Factor(W, posterior.row_covariances, weighed)
    infer_new(block, basis, given, levels.strength if levels else 0.0)
    H = _with_average(block, state["H"], average)
    if side:
        empty = block.data.column_counts() == 0
        H[empty] = make_feasible(side.means(state["side"][empty, : side.width]), region)
    return H


def _solve_block(block: Block, W: Array, region: Region, average: Array, effort: Effort) -> Array:
    H = pad(np.broadcast_to(average, (block.width, len(average))), W.dtype)
    if region.simplex and block.data.summary.n_observed == len(W) * len(H):
        H[:] = 0  # Start from the best vertex.
    solve(block.data.problems(W, len(average), by_column=True), region, H, effort)
    return _with_average(block, H, average)


def _descend_block(block: Block, W: Array, region: Region, average: Array, steps: Steps) -> Array:
    problem = block.data.problems(W, len(average), by_column=True)
    H, _ = steps.take(problem, region, (block.state["H"], pad(block.state["H"])), np.empty(0))
    return _with_average(block, H, average)


def _with_average(block: Block, H: Array, average: Array) -> Array:
    H = H[:, : len(average)]
    H[block.data.column_counts() == 0] = average
    return H
