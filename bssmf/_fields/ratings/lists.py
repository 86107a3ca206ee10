"""One list at a time: all that is the same for every column is worked out once."""

import numpy as np

from bssmf._common.lazy import cached_property
from bssmf._common.resources import computing
from bssmf._data.pattern import Pattern, weights_of_grades
from bssmf._fields.ratings.interest import check_has_a_pattern, probits_of
from bssmf._fields.ratings.item_item import ItemItemModel, learn_item_item
from bssmf._fitted.fitted import Fitted
from bssmf_kernels.catalogue import Catalogue, Query, best_for_one, lengths_of
from bssmf_kernels.layout import Array, pad
from bssmf_kernels.ranking import ProbitScores

_LEAST_SUPPORT = 5  # entries, at which a row's similarity to others counts half


class Lists:
    """Threads can share it: each part is made when it is first needed, and then never changes."""

    def __init__(self, model: Fitted) -> None:
        self._model = model
        self.learned_item_model: ItemItemModel | None = model.extras.get("item_model")

    def item_model(self, n_threads: int | None = None) -> ItemItemModel:
        """Return the item-item model, which is learned first if the model has none."""
        if self.learned_item_model is None:
            self._model.check_has_samples("Learning lists by interest")
            check_has_a_pattern(self._model.seen)
            with computing(n_threads):
                self.learned_item_model = learn_item_item(self._model.seen)
        return self.learned_item_model

    @cached_property
    def _probits(self) -> Array | None:
        found = probits_of(self._model)
        return None if found is None else pad(found, np.float32)

    def probits(self, H: Array) -> ProbitScores | None:
        """The less a low rating weighs in the item model, the less its chance need count again."""
        if self._probits is None:
            return None
        of_columns = np.zeros((len(H), self._probits.shape[1]), np.float32)
        of_columns[:, : H.shape[1]], of_columns[:, H.shape[1]] = H, 1
        return ProbitScores(self._probits, of_columns, self.item_model().lowest / 2)

    @cached_property
    def _by_rating(self) -> Catalogue:
        return Catalogue.of(pad(self._model.W), None)

    @cached_property
    def _by_interest(self) -> Catalogue:
        item_model = self.item_model()
        return Catalogue.of(item_model.codes, item_model.steps * item_model.scales)

    @cached_property
    def _by_popularity(self) -> Catalogue:
        model, n = self._model, int(self._model.n_samples)
        if model.aggregates:  # Without its samples, it knows only how often each row was rated.
            sums = model.row_counts[:, None].astype(np.float32)
        else:
            sums = model.seen.weighing(0.1).times(pad(np.ones((n, 1), "f4")), by_column=False)
        return Catalogue.of(pad((sums[:, :1] + 0.1) / (n + 1)), None)

    @cached_property
    def _by_similarity(self) -> tuple[Catalogue, Array]:
        """Return the rows with the inverses of their lengths, and those lengths."""
        model, support = self._model, 1.0
        if model.has_a_sparse_pattern:
            rows, counts = self.item_model().codes, model.row_counts
            support = counts / (counts + _LEAST_SUPPORT)
        else:  # The cosine is then the correlation of two rows' predictions.
            values, axes = np.linalg.eigh(model.covariance_of_amounts)
            rows = pad(model.W @ (axes * np.sqrt(values.clip(0))), model.W.dtype)
        lengths = lengths_of(rows)
        lengths = np.maximum(lengths, np.finfo(lengths.dtype).tiny ** 0.5)
        return Catalogue.of(rows, (support / lengths).astype(lengths.dtype)), lengths

    def for_column(
        self,
        h: Array,
        seen: Pattern,
        by: str,
        n: int,
        excluded: Array | None = None,
        among: Array | None = None,
    ) -> tuple[Array, Array]:
        """Return the best rows that one column has not seen, and their scores."""
        model, skipped = self._model, seen.indices
        if seen.inverted:
            skipped, holes = skipped[:0], skipped.astype(np.int64)
            among = holes if among is None else np.intersect1d(among, holes)
        if excluded is not None:
            skipped = np.union1d(skipped, excluded).astype(np.int32)
        if by == "rating":
            catalogue, query, probits = self._by_rating, _query(self._by_rating, h, skipped), None
        else:
            catalogue, query = self._by_interest, self._query_by_interest(seen, skipped)
            probits = self.probits(h[None])
        catalogue = catalogue if among is None else catalogue.among(among)
        rows, scores = best_for_one(catalogue, query, n, probits)
        if len(rows) and orders_nothing(scores[0], by):
            popular = self._by_popularity if among is None else self._by_popularity.among(among)
            rows, scores = best_for_one(popular, _query(popular, np.ones(1), skipped), n, probits)
            scores = model.W[rows] @ h if by == "rating" else scores
        if by == "rating":
            return rows, np.minimum(np.maximum(scores, model.a[rows]), model.b[rows])
        return rows, np.maximum(scores, 0, out=scores)

    def _query_by_interest(self, seen: Pattern, skipped: Array) -> Query:
        seen, item_model = seen.listed(), self.item_model()
        weights = item_model.steps.take(seen.indices)
        start = np.zeros((1, len(item_model.average)), np.float32)
        if not np.count_nonzero(weights):
            start[0] = item_model.average
        if seen.grades is not None:
            weights *= weights_of_grades(item_model.lowest).take(seen.grades)
        return Query(start, skipped, seen.indices, weights)

    def similar_to(self, row: int, n: int) -> tuple[Array, Array]:
        catalogue, lengths = self._by_similarity
        query = _query(catalogue, catalogue.rows[row] / lengths[row], np.array([row], np.int32))
        rows, scores = best_for_one(catalogue, query, n)
        return rows, scores.clip(-1, 1)


def orders_nothing(best: Array, by: str) -> Array:
    """Mark the lists whose best score is 0, or an interest that is only rounding noise."""
    return best == 0 if by == "rating" else best < 1e-6


def _query(catalogue: Catalogue, point: Array, skipped: Array) -> Query:
    padded = np.zeros((1, catalogue.rows.shape[1]), catalogue.scales.dtype)
    padded[0, : len(point)] = point
    return Query(padded, skipped, skipped[:0], catalogue.scales[:0])
