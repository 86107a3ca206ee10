import gzip
import io

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse

from bssmf import read
from bssmf._files import unpack

RATINGS = pd.DataFrame(
    {
        "user": ["007", "7", "NA", "007", "Zoé"],
        "item": ["a", "a", "b, c", "b, c", "a"],
        "rating": [4.5, 0, 3, 1, 2],
    }
)
TABLE = pd.DataFrame(
    {
        "name": ["NA", "007", "Zoé", "Bo"],
        "taille": [1.5, np.nan, 3, 4],
        "âge": [10, 20, 1234.5, 7],
        "c": [0, -1, 2, 2],
    }
)
ARRAY = np.arange(12.0).reshape(3, 4)


def csv(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def binary(write, *arguments, **options):
    stream = io.BytesIO()
    write(stream, *arguments, **options)
    return stream.getvalue()


VARIANTS = {
    "plain": csv,
    "byte-order mark": lambda f: csv(f).encode("utf-8-sig"),
    "utf-16": lambda f: csv(f, sep="\t").encode("utf-16"),
    "utf-16 without a mark": lambda f: csv(f).encode("utf-16-be"),
    "cp1252": lambda f: csv(f).encode("cp1252"),
    "decimal commas": lambda f: csv(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: csv(f, decimal=","),
    "declared delimiter": lambda f: "sep=;\n" + csv(f, sep=";"),
    "double colons": lambda f: csv(f, sep="|").replace("|", "::"),
    "all quoted": lambda f: csv(f, quoting=1),
    "crlf": lambda f: csv(f).replace("\n", "\r\n"),
    "cr": lambda f: csv(f).replace("\n", "\r"),
    "blank rows": lambda f: "\n" + csv(f).replace("\n", "\n\n,,\n"),
    "title": lambda f: "Export of 3 March\n\n" + csv(f),
    "title with a comma": lambda f: "Export, final\n" + csv(f),
    "padded title": lambda f: "Export" + "," * (f.shape[1] - 1) + "\n" + csv(f),
    "spaces": lambda f: csv(f, sep=";").replace(";", " ; "),
    "trailing delimiters": lambda f: csv(f).replace("\n", ",\n"),
    "another order": lambda f: csv(f[[*f.columns[1:], f.columns[0]]]),
    "a timestamp": lambda f: csv(f.assign(Timestamp=1700000000)),
    "a date first": lambda f: csv(f.assign(date="2024-01-02")[["date", *f.columns]]),
    "n/a": lambda f: csv(f, na_rep="n/a"),
    "gzip": lambda f: gzip.compress(csv(f).encode()),
    "xlsx": lambda f: binary(f.to_excel, index=False, startrow=2),
    "parquet": lambda f: binary(f.to_parquet),
}


@pytest.fixture
def reading(tmp_path):
    def written_and_read(content, **hints):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return read(tmp_path / "file", **hints)

    return written_and_read


def assert_is_ratings(data):
    assert data.row_labels.tolist() == ["a", "b, c"]
    assert data.column_labels.tolist() == ["007", "7", "NA", "Zoé"]
    assert data.matrix.nnz == 5
    assert_array_equal(data.matrix.toarray(), [[4.5, 0, 0, 2], [1, 0, 3, 0]])


@pytest.mark.parametrize("variant", VARIANTS)
def test_ratings_read_the_same_however_they_were_saved(reading, variant):
    assert_is_ratings(reading(VARIANTS[variant](RATINGS)))


@pytest.mark.parametrize(
    "header", [False, ["USER ID", "Movie_Id", "Stars"], ["who", "what", "how much"]]
)
def test_ratings_need_no_particular_header(reading, header):
    assert_is_ratings(reading(csv(RATINGS, header=header)))


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_table_reads_the_same_however_it_was_saved(reading, variant):
    data = reading(VARIANTS[variant](TABLE))
    assert data.row_labels.tolist() == ["taille", "âge", "c"]
    assert data.column_labels.tolist() == TABLE.name.tolist()
    assert_array_equal(data.matrix, TABLE.iloc[:, 1:].T)


@pytest.mark.parametrize(
    ("text", "features", "samples"),
    [
        ("1.5,2\n3,4\n", None, None),
        ("1.5 2\n  3  4\n", None, None),
        ("x,1.5,2\ny,3,4\n", None, ["x", "y"]),
        ('"p","q"\n"x",1.5,2\n"y",3,4\n', ["p", "q"], ["x", "y"]),
        (",0,1\n0,1.5,2\n1,3,4\n", ["0", "1"], ["0", "1"]),
        ("country,1990,2000\nx,1.5,2\ny,3,4\n", ["1990", "2000"], ["x", "y"]),
        ("id,p,q\n01,1.5,2\n02,3,4\n", ["p", "q"], ["01", "02"]),
    ],
)
def test_a_tables_header_and_labels_are_found(reading, text, features, samples):
    data = reading(text)
    assert_array_equal(data.matrix, [[1.5, 3], [2, 4]])
    assert [
        None if labels is None else labels.tolist()
        for labels in (data.row_labels, data.column_labels)
    ] == [features, samples]


@pytest.mark.parametrize(
    ("content", "message", "hints", "expected"),
    [
        ("a,b,c\n1,2,3\n1,4,5\n", "--layout", {"layout": "table"}, [[1, 1], [2, 4], [3, 5]]),
        ("a,b,c\n1,2,3\n1,4,5\n", "--layout", {"layout": "triplets"}, [[3], [5]]),
        ("user,item,x,y\nu,i,1,2\n", "'x' or 'y'.*--columns", {"columns": ["user", 2, "Y"]}, [[2]]),
        ("a;b\n1,234;5\n", "line 2: '1,234'.*--decimal", {"decimal": "."}, [[1234], [5]]),
        ("a;b\n1,234;5\n", "line 2: '1,234'.*--decimal", {"decimal": ","}, [[1.234], [5]]),
        (
            "id,a,note\nx,1,5\ny,2,ok\nz,2,6\n",
            "--",
            {"ignore": "note", "layout": "table"},
            [[1, 2, 2]],
        ),
        ("0,1,2\n.5,4,5\n", "--header", {"header": True}, [[0.5], [4], [5]]),
        (
            "user,item,rating\nu,i,1\nu,i,2\n",
            "line 3.*line 2.*--duplicates",
            {"duplicates": "mean"},
            [[1.5]],
        ),
        (
            binary(np.savez, p=ARRAY, q=-ARRAY),
            "'p', 'q' with --variable",
            {"variable": "q"},
            -ARRAY.T,
        ),
    ],
)
def test_an_ambiguity_names_the_flag_that_settles_it(reading, content, message, hints, expected):
    with pytest.raises(ValueError, match=message):
        reading(content)
    matrix = reading(content, **hints).matrix
    assert_array_equal(matrix.toarray() if sparse.issparse(matrix) else matrix, expected)


@pytest.mark.parametrize("bad", ["x", "inf", "1_0", "3,4", '"3'])
@pytest.mark.parametrize("rows", [3, 1500])
def test_a_bad_value_is_reported_with_its_line(reading, bad, rows):
    with pytest.raises(ValueError, match=rf"line {rows + 4}\b|quotes"):
        reading("Title\n\na,b\n" + "1.5,2\n" * rows + f"1,{bad}\n1,2\n")


ARRAY_FILES = {
    "npy": binary(np.save, ARRAY),
    "npz": binary(np.savez_compressed, X=ARRAY, y=np.ones(3)),
    "mtx": binary(scipy.io.mmwrite, ARRAY),
    "mat": binary(scipy.io.savemat, {"X": ARRAY, "n": 3}),
    "sparse npz": binary(sparse.save_npz, sparse.csr_array(ARRAY)),
    "sparse mtx": binary(scipy.io.mmwrite, sparse.coo_array(ARRAY)),
    "sparse mat": binary(scipy.io.savemat, {"X": sparse.csc_array(ARRAY)}),
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("kind", ARRAY_FILES)
def test_an_arrays_rows_are_the_samples_unless_told_otherwise(reading, kind, pack):
    for samples, expected in ("rows", ARRAY.T), ("columns", ARRAY):
        matrix = reading(pack(ARRAY_FILES[kind]), samples=samples).matrix
        assert_array_equal(matrix.toarray() if "sparse" in kind else matrix, expected)


@pytest.mark.parametrize(
    "content", [*ARRAY_FILES.values(), VARIANTS["xlsx"](TABLE), VARIANTS["parquet"](TABLE)]
)
def test_a_truncated_file_is_refused(reading, content):
    with pytest.raises(ValueError, match="file: "):
        reading(content[: len(content) * 2 // 3])


@pytest.mark.parametrize(
    "content",
    [
        ARRAY_FILES["npy"].replace(b"(3, 4), }" + b" " * 12, b"(3, 4000000000000), }"),
        b"%%MatrixMarket matrix coordinate real general\n9 9 9000000000000\n",
        b"%%MatrixMarket matrix coordinate real general\n2000000000 9 1\n1 1 1\n",
        gzip.compress(b"1,2\n" * 10**6),
        binary(np.savez_compressed, X=np.zeros((1000, 1000))),
    ],
)
def test_a_file_that_claims_or_unpacks_past_the_limit_is_refused(reading, content, monkeypatch):
    monkeypatch.setattr(unpack, "size_limit", lambda: 10**6)
    with pytest.raises(ValueError, match="more than 1,000,000 bytes"):
        reading(content)


def test_a_pickle_is_never_loaded(reading):
    with pytest.raises(ValueError, match="allow_pickle"):
        reading(binary(np.save, np.array([[{}]])))


def test_a_format_that_needs_an_extra_names_it(reading, monkeypatch):
    monkeypatch.setattr(unpack, "find_spec", lambda _: None)
    with pytest.raises(ModuleNotFoundError, match="'parquet' extra"):
        reading(VARIANTS["parquet"](TABLE))


def test_a_second_header_row_is_not_taken_for_a_sample(reading):
    columns = pd.MultiIndex.from_product([list("pq"), [1, 2]])
    with pytest.raises(ValueError, match=r"line 2.*second header"):
        reading(pd.DataFrame(ARRAY, list("xyz"), columns).to_csv())
