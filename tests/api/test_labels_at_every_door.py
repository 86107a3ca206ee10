"""Labels mean the same from any library, and are matched wherever two inputs meet."""

from itertools import combinations

import anndata
import dask.dataframe
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray
from bed_reader import to_bed
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from bssmf import (
    BSSMF,
    BSSMFImputer,
    bssmf,
    metrics,
    read,
    select_rank,
    split_entries,
    standard_errors,
)
from bssmf._model import fitted_of
from tests.fits import CALLS, COUNTS, HOLED, SHORT, H, W
from tests.problem.test_what_combines import CHOICES

GENES, CELLS = [f"g{i}" for i in range(14)], [f"c{j}" for j in range(40)]
FRAME, KNOWN = pd.DataFrame(HOLED, GENES, CELLS), pd.DataFrame(W, GENES, ["B", "T", "NK"])
FORMS = {
    "polars": lambda frame: pl.from_pandas(frame.reset_index()),
    "arrow": lambda frame: pa.Table.from_pandas(frame.reset_index()),
    "arrow with its index": pa.Table.from_pandas,
    "xarray": xarray.DataArray,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_another_librarys_table_gives_what_the_pandas_one_gives(form):
    def answers(form):
        mask = form(FRAME.notna() * 2.0)
        model = bssmf(form(FRAME), 3, mask=mask, known_W=form(KNOWN[::-1]))
        sides = bssmf(form(FRAME), 2, prior="learned", row_features=form(KNOWN[::-1]), **SHORT)
        return [
            *(model.row_labels, model.column_labels, model.component_labels, model.H, sides.W),
            model.transform(form(FRAME[::-1])),
            standard_errors(model, form(FRAME[::-1]), 2, random_state=0),
            select_rank(form(FRAME), [2], **SHORT).errors,
            bssmf(split_entries(form(FRAME), 0.2, 0)[0], 2, **SHORT).to_frames()[0].index,
        ]

    for found, expected in zip(answers(form), answers(lambda frame: frame), strict=True):
        same = assert_allclose if np.asarray(expected).dtype == float else assert_array_equal
        same(found, expected)


def test_a_data_array_in_chunks_keeps_its_labels():
    model = bssmf(xarray.DataArray(FRAME).chunk(20), 2, **SHORT)
    assert model.row_labels.tolist() == GENES


@pytest.mark.parametrize("lazy", [pl.LazyFrame(HOLED), dask.dataframe.from_pandas(FRAME, 2)])
def test_a_lazy_frame_is_refused_with_a_remedy_that_works(lazy):
    with pytest.raises(TypeError, match=r"compute\(\) or collect\(\)"):
        bssmf(lazy, 2)
    loaded = lazy.collect() if isinstance(lazy, pl.LazyFrame) else lazy.compute()
    assert_allclose(bssmf(loaded, 2, **SHORT).H, bssmf(HOLED, 2, **SHORT).H, atol=1e-9)


def test_numbers_and_their_text_are_one_label():
    X, known = FRAME.set_axis(range(100, 114)), KNOWN.set_axis(map(str, range(100, 114)))
    model = bssmf(X, 3, known[::-1].min(axis=1) - 1, known_W=known[::-1])
    assert_array_equal(model.W, W)
    assert_array_equal(model.a, W.min(axis=1) - 1)


def cells_of(counts):
    cells = anndata.AnnData(sparse.csr_matrix(counts.T))
    cells.obs_names, cells.var_names = CELLS, GENES
    cells.var["symbol"] = [gene.upper() for gene in GENES]
    return cells


@pytest.mark.parametrize(
    "form",
    [
        lambda order: cells_of(COUNTS)[:, order].copy(),
        lambda order: xarray.DataArray(pd.DataFrame(COUNTS.T, CELLS, GENES).iloc[:, order]),
        lambda order: pd.DataFrame(COUNTS.T, CELLS, range(100, 114)).iloc[:, order],
    ],
    ids=["anndata", "xarray", "numbered frame"],
)
def test_the_estimator_matches_features_by_label(form):
    estimator = BSSMF(2, loss="poisson", **SHORT).fit(form(np.arange(14)))
    expected = estimator.transform(form(np.arange(14)))
    assert_allclose(estimator.transform(form(np.arange(14)[::-1])), expected)
    with pytest.raises(ValueError, match="lacks 1 of the features"):
        estimator.transform(form(np.arange(13)))


def test_the_estimator_aligns_what_is_known_with_an_anndata():
    labels = pd.Series({"c7": "NK"})
    known = anndata.AnnData(KNOWN[::-1].T)
    estimator = BSSMF(3, known_W=known, known_H=labels).fit(cells_of(W @ H))
    assert estimator.feature_names_in_.tolist() == GENES
    assert_array_equal(estimator.components_, W.T)
    assert_array_equal(estimator.model_.H[:, 7], [0, 0, 1])


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
def test_a_lazy_anndata_gives_the_answers_of_the_one_in_memory(tmp_path):
    cells_of(COUNTS).write_h5ad(tmp_path / "cells.h5ad")
    options = {"loss": "poisson", **SHORT}

    def answers(cells):
        model = bssmf(cells, 2, **options)
        assert_array_equal(model.top_features(symbols=True), model.top_features().map(str.upper))
        errors = select_rank(cells, [2], **options).errors
        return model.H, BSSMF(2, **options).fit_transform(cells), errors

    lazy = anndata.experimental.read_lazy(tmp_path / "cells.h5ad")
    for found, expected in zip(answers(lazy), answers(cells_of(COUNTS)), strict=True):
        assert_allclose(found, expected, atol=1e-6)


def test_symbols_that_the_model_lacks_are_refused():
    with pytest.raises(ValueError, match="no symbols"):
        bssmf(FRAME, 2, **SHORT).top_features(symbols=True)


@pytest.mark.parametrize(
    ("known", "label"), [(KNOWN[["B", "T"]], "NK"), (W[:, :2], "NK"), (W, 2), (pd.DataFrame(W), 2)]
)
def test_a_label_means_a_known_component_only_if_it_names_it(known, label):
    X = W @ np.c_[[0, 0, 1], H]
    model = bssmf(X, 3, 0, 1, known_W=known, known_H=[label] + [None] * 40, random_state=0)
    assert_allclose(model.W, W, atol=1e-6)


def test_a_label_that_has_no_component_left_is_refused():
    with pytest.raises(ValueError, match=r"as known_W does: \[0, 1, 2\]"):
        bssmf(W @ H, 3, known_W=W, known_H=["NK"] + [None] * 39)


def test_rows_that_the_model_lacks_can_be_left_out_as_the_error_says():
    model = bssmf(FRAME[:10], 2, **SHORT)
    with pytest.raises(KeyError, match="unknown='ignore'"):
        model.transform(FRAME)
    assert_allclose(model.transform(FRAME[::-1], unknown="ignore"), model.transform(FRAME[:10]))


@pytest.fixture
def genotypes(tmp_path):
    def write(alleles, swapped):
        first, second = np.where(swapped, alleles[1], alleles[0]), np.where(swapped, *alleles)
        calls, path = (
            np.where(swapped, 2 - CALLS.T, CALLS.T)[:39],
            tmp_path / f"{swapped.sum()}.bed",
        )
        calls[3, :4] = np.nan
        to_bed(path, calls.copy(), properties={"sid": GENES, "allele_1": first, "allele_2": second})
        return read(path)

    return write


def test_swapped_alleles_are_flipped_at_every_door(genotypes):
    same, other = (genotypes("AG", np.arange(14) < count) for count in (0, 6))
    model, before = bssmf(same, 2, loss="binomial"), np.asarray(other.matrix)
    known = {"loss": "binomial", "known_W": model.to_frames()[0][::-1]}
    for door in (
        model.transform,
        lambda X: bssmf(X, 2, **known).H,
        lambda X: bssmf(X, 2, **known).transform(same),
        lambda X: standard_errors(model, X, 2, random_state=0),
    ):
        assert_allclose(door(other), door(same), atol=1e-6)
    assert_array_equal(other.matrix, before)


def test_alleles_that_may_be_from_the_other_strand_are_refused(genotypes):
    model = bssmf(genotypes("AT", np.zeros(14, bool)), 2, loss="binomial")
    for other in genotypes("AT", np.arange(14) < 1), genotypes("CG", np.arange(14) < 2):
        with pytest.raises(ValueError, match=r"SNP 1 has the alleles.*strand"):
            model.transform(other)
        with pytest.raises(ValueError, match=r"SNP 1 has the alleles.*strand"):
            bssmf(other, 2, loss="binomial", known_W=model.to_frames()[0])


@pytest.mark.parametrize("kind", [BSSMF, BSSMFImputer])
def test_numpys_global_seed_repeats_an_estimator_without_a_random_state(kind):
    def components(seed):
        np.random.seed(seed)  # noqa: NPY002
        return kind(3, max_iter=2, tol=0).fit(HOLED.T).components_

    assert_array_equal(components(0), components(0))
    assert not np.allclose(components(0), components(1))


def test_advice_to_add_a_prior_is_given_only_where_it_works():
    plain = [options for options in CHOICES.values() if "function" not in options]
    advised = 0
    for one, other in combinations(plain, 2):
        options = one | other | {"prior": None, "max_iter": 1, "tol": 0}
        try:
            bssmf(CALLS, 3, **options)
        except ValueError as error:
            if "Add that" in str(error):
                bssmf(CALLS, 3, **options | {"prior": "learned"})
                advised += 1
    assert advised


@pytest.mark.parametrize("bare", [pl.DataFrame, xarray.DataArray])
def test_a_table_without_labels_goes_by_position(bare):
    order = np.random.default_rng(0).permutation(14)
    X, expected = FRAME.set_axis(order), bssmf(HOLED, 3, known_W=W).H
    model = bssmf(X, 3, mask=bare(np.ones(X.shape)), known_W=bare(W))
    for found in model.H, model.transform(bare(HOLED)), bssmf(bare(HOLED), 3, known_W=KNOWN).H:
        assert_allclose(found, expected, atol=1e-6)


def test_a_frame_without_an_index_has_positions_for_rows_and_labels_for_columns():
    model = bssmf(pl.DataFrame(HOLED, schema=CELLS), 3, pl.Series(np.zeros(14)), known_W=KNOWN)
    assert model.predict(2, "c5") == pytest.approx(model.reconstruct()[2, 5])
    with pytest.raises(KeyError, match="no column labelled 5"):
        model.predict(2, 5)
    assert_allclose(model.transform(FRAME), model.H, atol=1e-6)


def test_numeric_ids_are_labels_and_numbers_as_text_are_data():
    frame = pl.DataFrame(HOLED, schema=CELLS)
    ids = frame.insert_column(0, pl.Series("entrez_id", range(100, 114)))
    assert bssmf(ids, 2, **SHORT).row_labels[0] == 100
    assert (
        bssmf(pa.Table.from_pandas(FRAME.set_axis(np.arange(14) * 3)), 2, **SHORT).H.shape[1] == 40
    )
    text = pl.DataFrame(W @ H, schema=CELLS).with_columns(pl.col("c0").cast(pl.String))
    assert bssmf(text, 2, **SHORT).H.shape[1] == 40


@pytest.mark.parametrize("columns", [range(14), range(1, 15), np.linspace(400, 700, 14)])
def test_the_estimators_follow_numbered_columns_into_another_order(columns):
    frame = pd.DataFrame(HOLED.T, columns=columns)
    estimator, imputer = (kind(3, **SHORT).fit(frame) for kind in (BSSMF, BSSMFImputer))
    assert_allclose(estimator.transform(frame.iloc[:, ::-1]), estimator.transform(frame))
    assert_allclose(imputer.transform(frame.iloc[:, ::-1]), imputer.transform(frame)[:, ::-1])
    rounded = frame.set_axis(frame.columns.astype(np.float32), axis=1)
    assert_allclose(estimator.transform(rounded), estimator.transform(frame))


def test_what_is_masked_in_known_H_is_free():
    hidden = np.arange(40) > 1
    for known in np.ma.array(H, mask=np.tile(hidden, (3, 1))), np.ma.array(CELLS, mask=hidden):
        model = bssmf(W @ H, 3, known_H=known, **SHORT)
        assert fitted_of(model).known_columns.tolist() == [0, 1]


def test_metrics_refuse_labels_in_another_order():
    with pytest.raises(ValueError, match="different labels"):
        metrics.rmse(FRAME, FRAME, FRAME.notna()[::-1])
    with pytest.raises(ValueError, match="different labels"):
        metrics.spectral_angle(xarray.DataArray(KNOWN), xarray.DataArray(KNOWN[::-1]))
