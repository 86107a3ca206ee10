"""Kernels check nothing, so what could lead one out of its arrays must be stopped at the door."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import reference
from bssmf import bssmf
from bssmf_kernels.runtime import compiler

X = reference.mixtures(6, 8, 2)[0] + 1
FIXED = {"r": 2, "max_iter": 3, "tol": 0, "random_state": 0}
COMPRESSED = ["csr", "csc", "bsr"]


@pytest.fixture(scope="module")
def model():
    return bssmf(X, **FIXED)


@pytest.fixture
def no_kernel(monkeypatch):
    monkeypatch.setattr(compiler.kernel, "__call__", lambda *_: pytest.fail("a kernel was reached"))


def changed(form, part, change):
    matrix = sparse.bsr_array(X, blocksize=(2, 2)).asformat(form)
    setattr(matrix, part, change(getattr(matrix, part)))
    return matrix


def first_row(change):
    return lambda rows: np.fromiter([change(rows[0]), *rows[1:]], object)


INDICES = {
    "too large": lambda indices: indices + 1,
    "negative": lambda indices: indices - 1,
    "equal modulo 2³²": lambda indices: indices.astype(np.int64) + 2**32,
    "short": lambda indices: indices[:-1],
}
POINTERS = INDICES | {"falling": lambda pointer: pointer[[0, 2, 1, *range(3, len(pointer))]]}
DAMAGE = [
    *((form, "indices", *entry) for form in COMPRESSED for entry in INDICES.items()),
    *((form, "indptr", *entry) for form in COMPRESSED for entry in POINTERS.items()),
    *((form, "data", "short", INDICES["short"]) for form in [*COMPRESSED, "coo"]),
    *(
        ("coo", "coords", name, lambda pair, change=change: (pair[0], change(pair[1])))
        for name, change in INDICES.items()
    ),
    ("lil", "rows", "too large", first_row(lambda row: [*row[:-1], 8])),
    ("lil", "rows", "negative", first_row(lambda row: [-1, *row[1:]])),
    ("dia", "offsets", "short", INDICES["short"]),
    ("dia", "offsets", "repeated", np.zeros_like),
]


@pytest.mark.parametrize(
    ("form", "part", "change"),
    [
        pytest.param(form, part, change, id=f"{form} {part} {name}")
        for form, part, name, change in DAMAGE
    ],
)
def test_a_malformed_matrix_is_refused_at_every_door(model, no_kernel, form, part, change):
    matrix = changed(form, part, change)
    for call in (
        lambda: bssmf(matrix, 2),
        lambda: bssmf(matrix, 2, unstored="zero"),
        lambda: bssmf(X, 2, mask=matrix),
        lambda: model.transform(matrix),
        lambda: model.transform(X, matrix),
    ):
        with pytest.raises(ValueError, match="malformed|offset" if form == "dia" else "malformed"):
            call()


@pytest.mark.parametrize(
    ("form", "part", "change"),
    [
        ("lil", "data", first_row(lambda row: row[:-1])),
        ("lil", "data", first_row(lambda row: row + [1.0] * 100_000)),
        ("csc", "indices", lambda indices: indices + 0.5),
        ("coo", "coords", lambda pair: (pair[0], pair[1] + 0.5)),
        ("dia", "offsets", INDICES["equal modulo 2³²"]),
    ],
)
def test_what_scipy_would_misread_is_refused(no_kernel, form, part, change):
    with pytest.raises(ValueError, match="malformed"):
        bssmf(changed(form, part, change), 2)


@pytest.mark.parametrize("form", COMPRESSED)
@pytest.mark.parametrize("part", ["indices", "indptr"])
@pytest.mark.parametrize("dtype", ["i1", ">i4", "i8"])
def test_indices_of_another_integer_type_give_the_same_fit(form, part, dtype):
    matrix = changed(form, part, lambda array: array.astype(dtype))
    assert_array_equal(bssmf(matrix, **FIXED).W, bssmf(sparse.csr_array(X), **FIXED).W)


@pytest.mark.parametrize("position", [8, -1, np.uint64(2**64 - 1), 2**70, 0.0, True, None, "0"])
def test_a_bad_position_is_refused_by_recommend(model, no_kernel, position):
    with pytest.raises((IndexError, TypeError), match="column"):
        model.recommend(position)
    with pytest.raises((IndexError, TypeError), match="row"):
        model.recommend(0, exclude=[position])


@pytest.mark.parametrize("wrap", [np.asarray, pd.DataFrame])
@pytest.mark.parametrize("rows", [[[0], [1, 2]], {0, 1}])
def test_rows_that_form_no_array_are_refused(wrap, rows):
    with pytest.raises((TypeError, ValueError), match=r"[Gg]ive .*(row|positions)"):
        bssmf(wrap(X), **FIXED).predict(rows, 0)


def test_no_positions_give_no_predictions_whatever_their_type(model):
    assert model.predict(np.array([], str), 0).shape == (0,)
