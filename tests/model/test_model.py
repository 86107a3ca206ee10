import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reference
from bssmf import bssmf, metrics, mf, nmf

X = reference.mixtures()[0]
FRAME = pd.DataFrame(X, [f"f{i}" for i in range(30)], range(100, 140))


@pytest.fixture(scope="module")
def model():
    return bssmf(X, 4, 0, 1, random_state=0)


@pytest.fixture(scope="module")
def labelled():
    return bssmf(FRAME, 4, 0, 1, random_state=0)


def test_predictions_are_entries_of_the_product(model):
    W, H = model
    assert_allclose(model.reconstruct(), W @ H)
    assert_allclose(model.predict(*np.ogrid[:30, :40]), W @ H)
    assert model.predict(3, 5) == pytest.approx(W[3] @ H[:, 5])
    assert model.predict([], []).shape == (0,)


@pytest.mark.parametrize(
    ("rows", "columns", "error"),
    [
        (30, 0, IndexError),
        (0, -1, IndexError),
        (0.5, 0, TypeError),
        ([0, 1], [0, 1, 2], ValueError),
    ],
)
def test_bad_positions_are_refused(model, rows, columns, error):
    with pytest.raises(error, match=r"row|column"):
        model.predict(rows, columns)


def test_labels_are_kept_and_used(labelled):
    W, H = labelled.to_frames()
    assert labelled.predict("f2", 103) == pytest.approx((W @ H).loc["f2", 103])
    with pytest.raises(KeyError, match=r"no column labelled '103'. Did you mean 103"):
        labelled.predict("f2", "103")
    with pytest.raises(KeyError, match="no row labelled 'g'"):
        labelled.predict(["f2", "g"], 103)


def test_labelled_bounds_follow_their_labels():
    upper = pd.Series(np.arange(30.0) + 1, FRAME.index)
    assert_array_equal(bssmf(FRAME, 2, 0, upper[::-1]).b, upper)


@pytest.mark.parametrize("fit", [bssmf, nmf, mf])
@pytest.mark.parametrize("kind", reference.KINDS)
def test_transform_of_the_training_data_agrees_with_the_fit(fit, kind):
    M = reference.weights(kind, X.shape)
    fitted = fit(X, 3, mask=M, random_state=0)
    assert_allclose(fitted.W @ fitted.transform(X, M), fitted.W @ fitted.H, atol=5e-3)


def test_a_pure_sample_lands_on_its_vertex(model):
    assert_allclose(model.transform(model.W), np.eye(4), atol=1e-6)


def test_a_column_without_entries_gets_the_average_mixture(model):
    assert_allclose(model.transform(np.full((30, 1), np.nan))[:, 0], model.H.mean(axis=1))


def test_transform_aligns_rows_by_label(labelled):
    some = FRAME.iloc[::-2]
    assert_allclose(
        labelled.transform(some), labelled.transform(some.reindex(FRAME.index)), atol=1e-6
    )


def test_swapped_axes_get_a_hint(model):
    with pytest.raises(ValueError, match=r"did you mean X_new\.T"):
        model.transform(X.T)


def test_a_tuple_is_one_label_of_a_multi_index():
    rows, columns = (pd.MultiIndex.from_product([list("ab"), range(size)]) for size in (15, 20))
    fitted = bssmf(pd.DataFrame(X, rows, columns), 2, mask=np.eye(30, 40) == 0, random_state=0)
    product = fitted.reconstruct()
    assert fitted.predict(("a", 1), ("b", 2), unknown="average") == pytest.approx(product[1, 22])
    assert_allclose(fitted.predict([("a", 1), ("b", 0)], ("a", 2)), product[[1, 15], 2])
    assert fitted.recommend(("a", 2)) == [(("a", 2), pytest.approx(product[2, 2]))]
    assert fitted.recommend(("a", 2), exclude=("a", 2)) == []


def test_labels_that_disagree_are_never_ignored(labelled):
    W, H = labelled.to_frames()
    with pytest.raises(ValueError, match="init's W has other row labels"):
        bssmf(FRAME, 4, 0, 1, init=(W[::-1], H))
    with pytest.raises(ValueError, match="different labels"):
        metrics.rmse(FRAME, FRAME[::-1])
    with pytest.raises(ValueError, match=r"did you mean X_new\.T"):
        labelled.transform(FRAME.T)
    with pytest.raises(ValueError, match="to_frame"):
        labelled.transform(FRAME[100])


@pytest.mark.parametrize(("kind", "dtype"), [("Float32", "f4"), ("Float64", "f8"), (object, "f8")])
def test_pandas_own_missing_value_is_missing(kind, dtype):
    frame = pd.DataFrame([[1, pd.NA, 3]], dtype=kind)
    fitted = bssmf(frame, 1)
    assert (fitted.W.dtype, fitted.W[0, 0]) == (dtype, 2)


def test_a_float32_fit_can_start_a_float64_one():
    rough = bssmf(X.astype(np.float32), 4, random_state=0)
    assert bssmf(X, 4, init=rough).loss == pytest.approx(rough.loss, rel=1e-3)
