"""Learning an `OutlierModel`: the subspace and each row's noise, and then any rare kinds."""

import numpy as np
from scipy import sparse

from bssmf._blocks.base import Block, Blocks
from bssmf._data.entry_view import EntryView, SparseView, entry_view
from bssmf._problem.dominance import loud_rows
from bssmf._problem.outliers import FEW, JUNK, OutlierModel, Rules, Subspace
from bssmf_kernels.layout import CSR, Array

_SAMPLE, _ENTRIES_PER_UNKNOWN = 1 << 17, 30  # at least, from which the subspace is learned
_STEPS, _LAST_STEPS = 2, 8
_DARK = 7  # binary orders of magnitude below the bright columns
_REACH = 100  # times a row's median deviation
_LEAST_JUNK = 0.2  # of the rows' spread. A column that is fitted more closely is no junk.
_TOLERATED = 3.0  # times the typical noise, which a dead row is weighted down to
_ALIKE, _MOST_COMPARED = 0.9, 1000


def _fingerprints(block: Block) -> Array:
    """Return a number that equal columns share, and the mean binary exponent of their values."""
    sums = np.zeros((3, block.width))
    for rows, columns, values, _ in block.data.batches():
        mantissas, exponents = np.frexp(np.nan_to_num(values.astype(np.float64), copy=False))
        places = np.broadcast_to(columns, values.shape).ravel()
        for total, terms in zip(
            sums, (mantissas * (2 + np.sin(rows)), exponents, mantissas != 0), strict=True
        ):
            total += np.bincount(places, terms.ravel(), block.width)
    return np.column_stack([sums[0], sums[1] / np.maximum(sums[2], 1)])


def _telling_columns(blocks: Blocks) -> Array:
    """Leave out copies, blanks and a dark border. Their low noise would make junk of the rest."""
    prints, exponents = blocks.gather(_fingerprints).T
    columns = np.sort(np.unique(prints, return_index=True)[1])
    if len(columns) > 1:
        columns = columns[prints[columns] != 0]
    dark = exponents[columns] < np.quantile(exponents[columns], 0.9) - _DARK
    return columns[~dark] if 4 * dark.sum() > len(dark) else columns


def _part(block: Block, chosen: Array, with_zeros: bool) -> tuple[Array, ...]:
    """Return the rows, columns, values and weights that the chosen columns have in this block."""
    first, view = chosen.searchsorted(block.columns.start), _view(block, chosen, with_zeros)
    parts = np.broadcast_arrays(view.rows, first + view.columns, view.values, view.weights)
    return (*(part.ravel() for part in parts), np.array([view.complete]))


def _view(block: Block, chosen: Array, with_zeros: bool) -> EntryView:
    return entry_view(block.uncleaned, block.own(chosen), with_zeros=with_zeros)


def _gathered(blocks: Blocks, chosen: Array, with_zeros: bool) -> EntryView:
    if blocks.count == 1:
        return next(blocks.each(_view, chosen, with_zeros))
    parts = zip(*blocks.each(_part, chosen, with_zeros), strict=True)
    rows, columns, values, weights, complete = map(np.concatenate, parts)
    order = sparse.csr_array(
        (np.arange(len(rows)), (rows, columns)), (blocks.shape[0], len(chosen))
    )
    pointer, indices = order.indptr.astype(np.int64), order.indices.astype(np.int32)
    lines = CSR(pointer, indices, values[order.data], weights[order.data])
    return SparseView(lines, len(chosen), bool(complete.all()))


def learn_outliers(blocks: Blocks, rank: int, known: Array | None) -> OutlierModel:
    """With all components `known`, they are the subspace, and each column stands alone."""
    (m, n), rng, columns = blocks.shape, np.random.default_rng(0), _telling_columns(blocks)
    size = max(_SAMPLE, _ENTRIES_PER_UNKNOWN * rank * m) * n // blocks.summary.n_observed
    chosen = np.sort(rng.choice(columns, min(len(columns), size), replace=False))
    view = _gathered(blocks, chosen, Rules.of(blocks, 0).judges_zeros)
    sizes = np.abs(view.values[view.values != 0])
    rules = Rules.of(blocks, float(np.quantile(sizes, 0.9, method="lower")) if len(sizes) else 0)
    spread, means = _spreads(Subspace(view, np.empty(0), np.empty(0), rules))
    if _goes_by_weights(view, rank):
        spread[:] = np.median(spread)
    if known is None:
        fit = Subspace(view, (means + 1e-3 * spread)[:, None], spread, rules)
        _grow(fit, min(rank, min(view.shape) // 2), spread, rng)
    else:
        fit = Subspace(view, known, spread, rules)
    for _ in range(_LAST_STEPS):
        _step(fit, spread, free=known is None)
    unexplained = np.square(fit.noise / spread)
    dead = (unexplained > max(0.5, 10 * np.median(unexplained))) & (fit.counts[0] >= FEW)
    scales = np.clip(_TOLERATED * np.median(fit.noise) / fit.noise, 1e-4, 1)
    scales[~dead | (m < FEW)] = 1
    if len(loud_rows(spread)):  # The rows are in mixed units.
        scales = np.minimum(scales, _TOLERATED / 2 * np.median(spread) / spread)
    if known is not None or min(view.shape) < FEW:
        return OutlierModel(fit.W, fit.noise, scales**2, fit.rules)
    typical = fit.W @ fit.H[~fit.is_junk | fit.is_junk.all()].mean(axis=0)
    return OutlierModel(fit.W, fit.noise, scales**2, fit.rules, typical)


def _goes_by_weights(view: EntryView, rank: int) -> bool:
    """With few rows for each component, a row that the others cannot predict may be a source.

    If the weights say how noisy each row is, all then get one spread, and one level of noise.
    """
    return view.shape[0] < 10 * rank and not np.isin(view.weights, (0, 1)).all()


def _grow(fit: Subspace, rank: int, spread: Array, rng: np.random.Generator) -> None:
    """Each rank begins with the errors that the lower ones found, so none can take a component."""
    (m, n), dtype = fit.view.shape, fit.W.dtype
    while (count := min(fit.W.shape[1], rank - fit.W.shape[1])) > 0:
        for _ in range(_STEPS):
            _step(fit, spread, free=True)
        draws = rng.standard_normal((n, count)) / np.maximum(fit.column_noise, 1)[:, None] ** 2
        more = fit.view.times(fit.residuals * fit.trust, draws.astype(dtype), by_column=False)
        more = more + 1e-6 * fit.noise[:, None] * rng.standard_normal((m, count))
        fit.W = _orthonormal(np.c_[fit.W, more], fit.noise).astype(dtype)


def _spreads(fit: Subspace) -> tuple[Array, Array]:
    """Return how much each row varies, which is never nearly 0, and its mean."""
    view, counts, weights = fit.view, fit.counts[0], fit.view.weights * fit.judged
    middles = _row_medians(fit, fit.values)[view.rows]
    gaps = np.abs(fit.values - middles)
    # An entry further out than this would set its row's mean and spread by itself.
    typical = _row_medians(fit, gaps, gaps > 0)
    reach = _REACH * np.maximum(typical, np.median(typical))[view.rows]
    values = middles + np.clip(fit.values - middles, -reach, reach)
    totals = np.maximum(view.sums(weights, by_column=False), 1e-30)
    means = view.sums(weights * values, by_column=False) / totals
    gaps = np.sqrt(weights) * np.abs(values - means[view.rows])
    spread = 1.25 * view.sums(gaps, by_column=False).astype(float) / np.maximum(counts, 1)
    usual = np.median(spread[spread > 0]) if spread.any() else np.abs(means).max() or 1.0
    return np.where(counts >= FEW, np.maximum(spread, 0.3 * usual), usual), means


def _row_medians(fit: Subspace, values: Array, wanted: Array | bool = True) -> Array:
    """Return the lower median of each row's judged values, or 0 if it has fewer than two."""
    marked, height = (fit.judged > 0) & wanted, fit.view.shape[0]
    rows, values = np.broadcast_to(fit.view.rows, values.shape)[marked], values[marked]
    counts = np.bincount(rows, minlength=height)
    middles = counts.cumsum() - counts + (counts - 1) // 2
    return np.where(counts > 1, np.r_[values[np.lexsort((values, rows))], 0][middles], 0)


def _orthonormal(W: Array, noise: Array) -> Array:
    return np.asarray(np.linalg.qr(W / noise[:, None])[0] * (noise / np.median(noise))[:, None])


def _step(fit: Subspace, spread: Array, *, free: bool) -> None:
    """A row's noise is how well the other rows predict it, and at least the typical share."""
    fit.solve_columns()
    leverages = np.square(np.linalg.qr(fit.W / fit.noise[:, None])[0]).sum(axis=1)
    levels = fit.row_levels()
    if fit.roots is None:
        levels /= np.maximum(1 - leverages, 1e-3)
        floor = np.median(levels / spread) * spread
    else:
        floor = np.median(levels) / max(1 - fit.W.shape[1] / len(fit.W), 0.1) ** 0.5
        levels *= np.ptp(spread) > 0
    fit.noise = np.maximum(np.maximum(levels, floor), 1e3 * np.finfo(fit.W.dtype).eps * spread)
    fit.rules = fit.rules._replace(junk=max(JUNK, _LEAST_JUNK * np.median(spread / fit.noise)))
    fit.reweigh(gently=True)
    if free:
        fit.solve_rows()


def _residuals(block: Block, outliers: OutlierModel, chosen: Array) -> Array:
    view = _view(block, chosen, outliers.rules.judges_zeros)
    fit, found = (
        Subspace(view, outliers.basis, outliers.noise, outliers.rules),
        np.zeros(view.shape),
    )
    if not view.shape[1]:
        return found.T
    fit.solve_columns()
    found[view.rows, view.columns] = fit.residuals
    return np.asarray(found.T / outliers.noise)


def with_rare_kinds(blocks: Blocks, outliers: OutlierModel, junk: Array) -> OutlierModel | None:
    """Add the directions in which three or more junk columns agree: those are of a real kind."""
    most = min(_MOST_COMPARED, 64 * _SAMPLE // blocks.shape[0])
    if min(len(junk), most) < 3:
        return None
    left = blocks.gather(_residuals, outliers, junk[:: -(-len(junk) // most)])
    sizes, found = np.linalg.norm(left, axis=1), []
    for _ in range(outliers.basis.shape[1]):
        unit = left / np.maximum(np.linalg.norm(left, axis=1), 0.5 * sizes + 1e-100)[:, None]
        alike = unit @ unit.T > _ALIKE
        group = alike[alike.sum(axis=1).argmax()]
        if group.sum() < 3:
            break
        direction = left[group].sum(axis=0)
        direction /= np.linalg.norm(direction)
        left -= np.outer(left @ direction, direction)
        found.append(direction * outliers.noise)
    if not found:
        return None
    basis = _orthonormal(np.column_stack([outliers.basis, *found]), outliers.noise)
    return outliers._replace(basis=basis.astype(outliers.basis.dtype))
