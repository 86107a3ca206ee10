import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bssmf._data.labels import Labelled
from bssmf._data.triplets import from_triplets


def as_dict(data):
    stored = data.matrix.tocoo()
    pairs = zip(data.row_labels[stored.row], data.column_labels[stored.col], strict=True)
    return dict(zip(pairs, stored.data, strict=True))


triplets = st.lists(
    st.tuples(st.sampled_from(["7", "007", "NA", "é"]), st.integers(-2, 3), st.integers(0, 5)),
    min_size=1,
)


@given(triplets)
def test_keeping_the_last_duplicate_matches_a_dictionary(items):
    data = from_triplets(*zip(*items, strict=True), duplicates="last")
    assert as_dict(data) == {(row, column): value for row, column, value in items}
    assert data.matrix.has_canonical_format
    assert data.matrix.indices.dtype == data.matrix.indptr.dtype == np.int32
    assert data.row_labels.tolist() == sorted({row for row, _, _ in items})


@given(triplets)
def test_averaging_duplicates_matches_a_group_mean(items):
    data = from_triplets(*zip(*items, strict=True), duplicates="mean")
    assert as_dict(data) == pytest.approx(pd.DataFrame(items).groupby([0, 1])[2].mean().to_dict())


def test_duplicate_pairs_are_shown_and_not_summed():
    with pytest.raises(ValueError, match=r"1 duplicate.*\('Up', 7\).*duplicates='last'"):
        from_triplets(["Up", "Alien", "Up"], [7, 7, 7], [4, 1, 4])


def test_zero_is_an_observation_and_nan_is_not():
    data = from_triplets([1, 2], [1, 1], [0, np.nan])
    assert as_dict(data) == {(1, 1): 0}
    assert data.shape == (2, 1)


def test_huge_ids_are_labels_and_keep_their_exact_value():
    data = from_triplets([2**63 + 1, 5], np.array([10**18, 3]), [1, 2])
    assert data.shape == (2, 2)
    assert data.row_labels.tolist() == [5, 2**63 + 1]
    assert data.column_labels.dtype == np.int64


@pytest.mark.parametrize(("given", "kept"), [("f4", "f4"), ("f2", "f8"), ("u1", "f8")])
def test_only_float32_escapes_float64(given, kept):
    assert from_triplets([1], [1], np.ones(1, given)).matrix.dtype == kept


def test_the_inputs_are_left_alone():
    rows, values = np.array([3, 1, 2]), np.array([1.0, 2.0, 3.0])
    from_triplets(rows, rows, values).matrix.data[:] = 0
    assert (rows.tolist(), values.tolist()) == ([3, 1, 2], [1, 2, 3])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([1, 2], [1], [1, 2]), ValueError, "2, 1 and 2 items"),
        (([], [], []), ValueError, "empty"),
        (([[1]], [1], [1]), ValueError, "rows has shape"),
        (([1, 2], ["a", None], [1, 2]), ValueError, "columns has no label.*position 1"),
        (([42, "42"], [1, 2], [1, 2]), TypeError, "mixes labels of type int and str"),
        (([1], [1], [np.inf]), ValueError, "infinite"),
        (([1], [1], ["good"]), TypeError, "values"),
    ],
)
def test_bad_triplets_are_refused_with_their_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        from_triplets(*arguments)


def test_an_unknown_rule_for_duplicates_is_refused():
    with pytest.raises(ValueError, match="duplicates is 'sum'"):
        from_triplets([1], [1], [1], duplicates="sum")


def test_labels_must_match_the_shape():
    with pytest.raises(ValueError, match=r"column_labels.*Pass 3 labels"):
        Labelled(np.ones((2, 3)), None, np.arange(2))
