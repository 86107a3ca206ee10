"""Reading a file beside pandas, and filling in a table beside scikit-learn's imputers."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer
from sklearn.preprocessing import StandardScaler

from benchmarks.measure import THREADS, timed
from bssmf import BSSMFImputer, read
from bssmf._files.download import data_folder


def reading(bench):
    content = (
        b"1::2::3::0\n1::3::4::0\n"
        if bench.smoke
        else (data_folder() / "ml-1m/ratings.dat").read_bytes()
    )
    with tempfile.TemporaryDirectory() as folder:
        original, plain = Path(folder, "ratings.dat"), Path(folder, "ratings.csv")
        original.write_bytes(content)
        plain.write_bytes(content.replace(b"::", b","))
        assert read(original).matrix.nnz == content.count(b"\n")
        times = bench.race(partial(read, original), partial(pd.read_csv, plain, header=None))
    bench.record(
        "Reading",
        **{
            "`read` of ml-1m, into a labelled sparse matrix": times[0],
            "`pandas.read_csv` of the same as CSV": times[1],
        },
    )
    bench.compare("`read` of ml-1m, against `pandas.read_csv` of plain CSV", *times, at_most=2)


def imputation(bench):
    """A fifth of each table is hidden. Features in mixed units are standardised for all alike."""
    sets = {
        "wine": StandardScaler().fit_transform(datasets.load_wine().data),
        "breast cancer": StandardScaler().fit_transform(datasets.load_breast_cancer().data),
        "digits": datasets.load_digits().data,
    }
    for name, X in list(sets.items())[: bench.size(3, 1)]:
        hidden = np.random.default_rng(0).random(X.shape) < 0.2
        holed, row = np.where(hidden, np.nan, X), {}
        imputers = {
            "BSSMFImputer": [BSSMFImputer(random_state=0, n_threads=THREADS)],
            "KNNImputer, best k": [
                KNNImputer(n_neighbors=k, weights="distance") for k in (3, 5, 10)
            ],
            "IterativeImputer": [
                IterativeImputer(min_value=np.nanmin(holed), max_value=np.nanmax(holed))
            ],
            "mean": [SimpleImputer()],
        }
        imputers["BSSMFImputer"][0].fit_transform(holed)  # Compile first.
        for label, choices in imputers.items():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # IterativeImputer runs out of rounds.
                runs = [timed(partial(imputer.fit_transform, holed)) for imputer in choices]
            error, seconds = min(
                (np.sqrt(np.mean((filled - X)[hidden] ** 2)), t) for t, filled in runs
            )
            row[label] = f"{error:.3f} ({seconds:.2f} s)"
        bench.record("Imputation: RMSE on the hidden fifth", data=name, **row)


CASES = [reading, imputation]
