"""A model that has also seen further entries, without the old data."""

from dataclasses import replace
from typing import Any

import numpy as np

from bssmf._common.resources import computing
from bssmf._common.warning import refuse
from bssmf._data.base import Units
from bssmf._data.forms import shape_of
from bssmf._data.labels import take_labels
from bssmf._data.pattern import Pattern
from bssmf._fields.ratings.interest import is_of_clicks
from bssmf._fields.ratings.item_item import ItemItemModel
from bssmf._fields.ratings.new_entries import NewEntries
from bssmf._fields.ratings.seen import SHARES, checksums_of, grades_of
from bssmf._fitted.fitted import Fitted
from bssmf._problem.factor import Factor
from bssmf._problem.missing_codes import advice
from bssmf._solvers.learned.increment import Belief, take_in, with_prior
from bssmf._solvers.learned.pattern import features_from
from bssmf._solvers.learned.posterior import Posterior
from bssmf._solvers.learned.row_prior import RowPrior
from bssmf_kernels.layout import Array, pad

_MOST_GROWTH = 1.1  # of the entries, after which what is picked together is learned anew
_MANY = 10  # entries or ids, below which a coincidence is too likely
_Pair = tuple[Array, Array]


def updated(
    model: Fitted, item_model: ItemItemModel | None, X_new: Any, n_threads: int | None, check: bool
) -> Fitted:
    of_clicks = is_of_clicks(model)
    if model.posterior is None and not of_clicks:
        raise ValueError(
            "update needs to know how sure the model is of each row and column. Fit ratings with "
            "prior='learned' and the squared loss, or clicks as a sparse matrix of ones."
        )
    given = take_labels(X_new, None)
    if given.unstored == "zero" or model.about.unstored == "zero":
        raise ValueError(
            "update takes only the entries that are listed, but with unstored='zero' the others "
            "are data too. Fit again, or use unstored='missing' throughout."
        )
    (m, n), entries = shape_of(given.X, "X_new"), NewEntries.of(given.X)
    if check and given.kind == "clicks" and not of_clicks:
        refuse("X_new lists clicks, without ratings, and each would count as a rating of 1.")
    click = model.notes.get("median") or entries.values[:1]  # Files before format 3 have none.
    if check and of_clicks and not np.allclose(entries.values, click):
        refuse("The model is of clicks, but X_new has ratings, and each would count as a click.")
    rows, row_labels = model.rows.grown_by(given.rows, m, model.columns, check)
    columns, column_labels = model.columns.grown_by(given.columns, n, model.rows, check)
    entries = NewEntries(rows[entries.rows], columns[entries.columns], entries.values)
    if check and len(entries.values) >= _MANY and not (row_labels is None or column_labels is None):
        _check_order(entries, model, row_labels, column_labels)
    sizes = zip((rows, columns), model.seen.shape, strict=True)
    more = (max(int(ids.max()) + 1 - size, 0) for ids, size in sizes)
    widths = (side.width if side else 0 for side in model.sides)
    with computing(n_threads):
        new = _with_row_prior(model).extended(*map(np.zeros, zip(more, widths, strict=True)))
        shape = len(new.W), new.H.shape[1]
        old = model.seen.widened(shape)
        if old.checksums is None and not of_clicks:
            old = replace(old, checksums=np.zeros(len(old.indices), np.uint8))
        entries = _without_repeats(entries, old, check)
        if check and len(entries.values) and not of_clicks:
            _check_scale(entries, model)
        listed = Pattern.at(*entries[:2], grades_of(entries.values, model.notes), shape)
        pattern, gained = old.plus(replace(listed, checksums=checksums_of(entries.values)))
        new = replace(new, row_labels=row_labels, column_labels=column_labels, seen=pattern)
        if len(entries.values) and model.posterior is not None:
            new = _taking_in(entries, new, old, gained, model.H.shape[1])
        if item_model is not None:
            stale = len(pattern.indices) > _MOST_GROWTH * item_model.n_entries
            item_model = None if stale else item_model.with_new_rows(pattern)
        return _accounting_for(entries, replace(new, extras={"item_model": item_model}), model)


def _without_repeats(entries: NewEntries, old: Pattern, check: bool) -> NewEntries:
    """Return the rest in a pattern's order. Clicks have no checksums, and 0 is an unknown one."""
    places, kept = old.find(*entries[:2])
    if old.checksums is not None:
        before = old.checksums[places[~kept]]
        if check and (count := np.count_nonzero(before == 0)) >= _MANY:
            refuse(f"The model already has {count:,} of these entries, and could count them twice.")
        kept[~kept] = before != checksums_of(entries.values[~kept])
    order = np.lexsort(entries[:2])
    return NewEntries(*(part[order[kept[order]]] for part in entries))


def _check_scale(entries: NewEntries, model: Fitted) -> None:
    values, (a, b), notes = entries.values.astype("f4"), model.widest_bounds, model.notes
    if "quantiles" not in notes and not 0 < b - a < np.inf:
        return
    marks = a, notes["median"] if "median" in notes else (a + b) / 2, b
    quantiles = np.array(notes.get("quantiles") or np.interp(SHARES, [0, 0.5, 1], marks), "f4")
    (low, high), span = quantiles[[0, -1]], f"X_new runs from {values.min():g} to {values.max():g}"
    odd = values[(values < low) | (values > high)]
    if not (all(model.given_bounds) and -np.inf < a <= low <= high <= b < np.inf):
        slack = 0 if notes.get("stepped") else (high - low) / 2  # Measurements may go further.
        a, b = low - slack, high + slack
    if ((odd < a) | (odd > b)).any() or len(odd) >= max(_MANY, len(values) / 5):
        remedy = "Convert it." + ("" if np.ptp(odd) else f" {advice(odd[0])}")
        refuse(f"{span}, outside the model's scale of {low:g} to {high:g}. {remedy}")
    # What share of the fit's ratings is like these? A harsh user or a bad item is a single draw.
    ones, (items, users) = (values == 1).all(), (len(np.unique(ids)) for ids in entries[:2])
    share = np.mean(quantiles == 1 if ones else quantiles <= values.max())
    draws = len(values) if ones and users > 1 else min(items, users)
    if share < 0.9 and max(share, 0.25) ** draws < 1e-6:
        refuse(f"{span} only, like clicks or another scale. The model's is {low:g} to {high:g}.")


def _check_order(entries: NewEntries, model: Fitted, items: Array, users: Array) -> None:
    """Where users and items are numbered alike, see if the model knows or predicts them swapped."""
    (rows, columns, values), (m, n) = entries, model.seen.shape
    (own_rows, at_i), (own_columns, at_j) = (np.unique(x, return_inverse=True) for x in entries[:2])
    i, j = model.rows.spelled_as(users[own_columns]), model.columns.spelled_as(items[own_rows])
    swapped = len(items) - m + len(users) - n >= max(_MANY, 10 * np.sum(np.r_[i, j] < 0))
    i, j = i[at_j], j[at_i]
    if (both := (i >= 0) & (j >= 0) & (rows < m) & (columns < n)).sum() >= _MANY:
        ways = (rows[both], columns[both]), (i[both], j[both])
        ours, theirs = ((values[both] - model.at(*way)[0]) ** 2 for way in ways)
        sure = np.mean(ours - theirs) > 4 * np.std(ours - theirs) / len(ours) ** 0.5
        swapped |= sure and theirs.mean() < values[both].var()
    if swapped:
        refuse("X_new's users and items look swapped. Rows are items, and columns are users.")


def _with_row_prior(model: Fitted) -> Fitted:
    posterior = model.posterior
    if posterior is None or posterior.row_prior is not None:
        return model
    W, vectors = posterior.units.to_solver(model.W), posterior.projection.vectors
    found = RowPrior.from_pattern(model.seen.listed(), vectors, W, posterior.row_covariances)
    return replace(model, posterior=replace(posterior, row_prior=found))


def _taking_in(
    entries: NewEntries, model: Fitted, old: Pattern, gained: Pattern, n_known: int
) -> Fitted:
    """This changes the arrays of the model, which `extended` has just made."""
    posterior, rank, dtype = model.posterior, len(model.H), model.W.dtype
    assert posterior is not None
    assert posterior.row_prior is not None
    columns, places = np.unique(entries.columns, return_inverse=True)
    data, rows = entries._replace(columns=places).packed(len(columns), dtype)
    units, levels = Units(*(part[rows] for part in posterior.units)), posterior.weighing_levels
    box = model.bounds(rows).of_basis
    of_rows = Belief(
        Factor(box.region(units), rank),
        pad(units.to_solver(model.W[rows])),
        posterior.row_covariances[rows],
        levels and levels.rows[rows],
    )
    of_columns = Belief(
        model.mixtures,
        pad(model.H.T[columns]),
        posterior.column_covariances[columns],
        levels and levels.columns[columns],
    )
    was, parts = posterior.row_prior, (old.of_columns(columns), gained.of_columns(columns))
    sums, means = _column_means(posterior, *parts)
    row_prior = was.after(*parts, *sums)
    W, H = take_in(
        data.in_units(units),
        with_prior(
            of_rows, was.prior, was.means(rows), row_prior.means(rows), was.counts[rows] == 0
        ),
        with_prior(of_columns, posterior.column_prior, *means, columns >= n_known),
        posterior.noise,
    )
    model.W[rows], model.H[:, columns] = box.to_data(W.means[:, :rank], units), H.means.T[:rank]
    posterior.row_covariances[rows] = W.covariances
    posterior.column_covariances[columns] = H.covariances
    return replace(model, posterior=replace(posterior, row_prior=row_prior))


def _column_means(posterior: Posterior, old: Pattern, gained: Pattern) -> tuple[_Pair, _Pair]:
    """Return some columns' sums of the pattern's vectors, and the means of their prior.

    Each is a pair: before they gained entries, and now. Side information would cancel out.
    """
    projection = posterior.projection
    vectors, slopes = pad(projection.vectors, np.float32), posterior.column_prior.coefficients
    before, more = (
        np.broadcast_to(one.times(vectors, by_column=True), (one.shape[1], vectors.shape[1]))
        for one in (old, gained)
    )
    sizes, now = old.counts(by_column=True), before + more
    means = (
        features_from(counts, projection.counts, sums) @ slopes[: projection.width]
        for counts, sums in ((sizes, before), (sizes + gained.counts(by_column=True), now))
    )
    return (before, now), (next(means), next(means))


def _accounting_for(entries: NewEntries, model: Fitted, before: Fitted) -> Fitted:
    """The old entries count in the loss as they did, since their values are gone."""
    about, count, notes = model.about, len(entries.values), dict(model.notes)
    errors = entries.values - model.at(*entries[:2])[0]
    means = (model.W @ model.H.mean(axis=1))[entries.rows]
    baseline = 0.0 if is_of_clicks(before) else 0.5 * float(np.sum((entries.values - means) ** 2))
    about = about._replace(
        n_observed=len(model.seen.indices),
        total_weight=about.total_weight + count,
        baseline_loss=about.baseline_loss + baseline,
    )
    if "groups" in notes:
        notes["groups"] = notes["groups"] + ["unknown"] * (model.H.shape[1] - before.H.shape[1])
    if (model.W.shape, model.H.shape) != (before.W.shape, before.H.shape):
        for name in "scene_shape", "image_shape", "alleles", "places":
            notes.pop(name, None)
    return replace(model, about=about, notes=notes, loss=model.loss + 0.5 * float(errors @ errors))
