"""Ids, axes, codes for "no answer" and preambles, none of which may be fitted."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bssmf
from bssmf._files.contents import Hints
from bssmf._files.detect import read_file
from tests.fits import default_bounds

X = np.random.default_rng(0).uniform(0.01, 0.99, (6, 5)).round(2)
IDS = [7157, 672, 1956, 4609, 5290, 3845]
REPEATED = [101, 102, 102, 104, 105, 101]
GENES = ["TP53", "EGFR", "MYC", "KRAS", "PTEN", "BRCA1"]
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def written_and_read(content, **hints):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_file(tmp_path / "file", Hints(**hints))

    return written_and_read


def table(columns, at=0, names="ABCDE", header=True):
    frame = pd.DataFrame(X, columns=list(names))
    for name, cells in reversed(columns.items()):
        frame.insert(at, name, list(cells))
    return frame.to_csv(sep="\t", index=False, header=header, lineterminator="\n")


def saved(write, **options):
    write(stream := io.BytesIO(), **options)
    return stream.getvalue()


@pytest.mark.parametrize(
    "name",
    ["id", "ID_REF", "GeneID", "#OTU ID", "subject_id", "Respondent No", "patientId", "CASEID"],
)
@pytest.mark.parametrize("ids", [IDS, REPEATED])
@pytest.mark.parametrize("at", [0, 2, 5])
def test_a_column_named_as_an_id_is_the_labels(read, name, ids, at):
    data = read(table({name: ids}, at)).data
    assert_array_equal(data.matrix.T, X)
    assert data.column_labels.tolist() == list(map(str, ids))


@pytest.mark.parametrize(
    "name", ["lipid", "humid", "Acid", "COVID", "ID2", "ID_1", "NO", "age", "protein", "users"]
)
@pytest.mark.parametrize("at", [0, 2])
def test_a_name_that_only_resembles_an_id_is_a_feature(read, name, at):
    assert_array_equal(read(table({name: IDS}, at)).data.matrix[at], IDS)


def test_of_several_ids_the_unique_one_labels_and_the_rest_are_named(read):
    content = table({"family_id": REPEATED, "Patient #": IDS, "Symbol": GENES})
    contents = read(content)
    assert_array_equal(contents.data.matrix.T, X)
    assert contents.data.column_labels[0] == "7157"
    assert "'family_id' left out; column 'Symbol' left out" in contents.description
    assert read(content, labels=False, ignore="Symbol").data.shape == (7, 6)


@pytest.mark.parametrize("name", ["Wavelength (nm)", "gene", "Entrez", "m/z", "time"])
def test_a_named_axis_labels_the_features(read, name):
    data = read(table({name: IDS}), samples="columns").data
    assert_array_equal(data.matrix, X)
    assert data.row_labels[0] == "7157"


@pytest.mark.parametrize("first", [IDS, np.arange(400.5, 406), np.arange(6) / 8])
@pytest.mark.parametrize("header", [True, False])
def test_a_first_column_unlike_the_samples_is_asked_about(read, first, header):
    content = table({"x": first}, header=header)
    with pytest.raises(ValueError, match="--labels or --no-labels"):
        read(content, samples="columns")
    assert_array_equal(read(content, samples="columns", labels=True).data.matrix, X)


def test_a_first_column_like_the_samples_is_one(read):
    assert_array_equal(read(table({}), samples="columns").data.matrix, X)


@pytest.mark.parametrize("corner", ["Gene", "strain", "Zyx"])
@pytest.mark.parametrize("names", [[30, 5, 12, 7, 9], [450.5, 400.1, 620.9, 510.2, 480.3]])
@pytest.mark.parametrize("labels", [GENES, IDS])
def test_a_header_of_unordered_numbers_is_asked_about(read, corner, names, labels):
    content = table({corner: labels}, names=names)
    with pytest.raises(ValueError, match="--header"):
        read(content)
    assert_array_equal(read(content, header=True, labels=True).data.matrix.T, X)


def test_numbers_beside_an_id_corner_are_a_header(read):
    data = read(table({"subject_id": REPEATED}, names=[3, 1, 2, 5, 4])).data
    assert data.row_labels.tolist() == list("31254")


CODED = pd.DataFrame({"id": [99, 7], "p": [99, 1.5], "q": [-99.9, 2]})


@pytest.mark.parametrize(
    "content",
    [
        CODED.to_csv(index=False),
        CODED.to_csv(index=False, sep=";", decimal=","),
        "id,p,q\n99,Refused,refused\n7,1.5,2\n",
        saved(CODED.to_excel, index=False),
        saved(CODED.astype({"q": "float32"}).to_parquet),
    ],
    ids=["csv", "decimal commas", "words", "xlsx", "parquet"],
)
def test_codes_are_missing_values_but_never_missing_ids(read, content):
    contents = read(content, missing=["99", -99.9, "refused"])
    assert_array_equal(contents.data.matrix, [[NAN, 1.5], [NAN, 2]])
    assert contents.data.column_labels.tolist() == ["99", "7"]
    assert "2 value(s) of 99, -99.9, refused read as missing" in contents.description


def test_codes_are_no_part_of_the_ratings_bounds(read):
    contents = read("99,1,4\n99,99,99.0\n7,1,2\n7,99,skip\n", missing=[99, "skip"])
    assert contents.data.row_labels.tolist() == ["1", "99"]
    assert (contents.data.matrix.nnz, default_bounds(contents)) == (2, (2, 4))


def test_codes_do_not_decide_the_layout(read):
    data = read("skip,skip,skip,1,2\nskip,3,4,5,1\n2,1,1,2,3\n", missing="skip").data
    assert_array_equal(data.matrix[0], [NAN, NAN, 2])
    with pytest.raises(ValueError, match="--layout"):
        read("1,2,3\n4,99,1\n1,3,2\n2,2,1\n", missing=99)


def test_among_unstored_zeros_a_missing_rating_stays_missing(read):
    content = "user,item,n\na,x,3\na,y,NA\na,y,-1\nb,x,NA\nb,x,2\nc,y,5\n"
    contents = read(content, unstored="zero", missing=-1)
    assert_array_equal(contents.data.matrix.toarray(), [[3, 2, 0], [NAN, 0, 5]])
    assert (contents.data.unstored, default_bounds(contents)) == ("zero", (0, 5))


@pytest.mark.parametrize(
    ("content", "hints"),
    [
        (table({}), {"unstored": "zero"}),
        (table({}), {"samples": "pixels"}),
        ("user,item,n\na,x,3\n", {"samples": "pixels"}),
    ],
    ids=["table of zeros", "table of pixels", "triplets of pixels"],
)
def test_a_flag_for_another_kind_of_file_is_refused(read, content, hints):
    with pytest.raises(ValueError, match="--{} {} is for".format(*hints, *hints.values())):
        read(content, **hints)


PLAIN = table({"ID_REF": IDS})
LOCUS = {"Chr": [1] * 6, "Start": IDS, "End": IDS, "Strand": "+-+-+-", "Length": REPEATED}
GCT = table({"id": IDS, "batch": REPEATED}).replace("\n", "\nage\tna\t1\t2\t3\t4\t5\n", 1)
WRAPPED = {
    "series matrix": '!Series_title\t"5" of"\n\n'
    + "!Sample_age\t1\t2\t3\t4\t5\n" * 1200
    + f"!series_matrix_table_begin\n{PLAIN}!series_matrix_table_end\n",
    "SOFT": "^DATASET = GDS1\n!dataset_title = a, b\n#ID_REF = probe\n!dataset_table_begin\n"
    + table({"ID_REF": IDS, "IDENTIFIER": GENES})
    + "!dataset_table_end\n",
    "GCT 1.2": "#1.2\n6\t5\n" + table({"Name": IDS, "Description": ["na"] * 6}),
    "GCT 1.3": "#1.3\n6\t5\t1\t1\n" + GCT,
    "featureCounts": '# Program:featureCounts; Command:"x" "-a"\n' + table({"Geneid": IDS} | LOCUS),
    "BIOM": "# Constructed from biom file\n" + table({"#OTU ID": IDS}),
    "long": "# a remark, with; marks\n" * 1500 + PLAIN + "# the end\n",
    "keys and values": f"Instrument\tX\nScans\t16\nGain\t2\n{PLAIN}END\n",
}


@pytest.mark.parametrize("kind", WRAPPED)
def test_a_table_is_found_under_its_preamble(read, kind):
    data = read(WRAPPED[kind], samples="columns").data
    assert_array_equal(data.matrix, X)
    assert data.row_labels.tolist() == list(map(str, IDS))
    assert data.column_labels.tolist() == list("ABCDE")


def test_lines_keep_their_numbers_under_a_preamble(read):
    with pytest.raises(ValueError, match="line 1503: 'x'"):
        read("# remark\n" * 1500 + "a,b\n1,2\nx,3\n4,5\n6,7\n")


def test_rows_whose_ids_start_like_comments_are_kept(read):
    data = read("# remark\n#a,1.5,2\n#b,3.5,1\nc,2.5,2\nd,1.5,7\n").data
    assert data.column_labels.tolist() == ["#a", "#b", "c", "d"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (WRAPPED["SOFT"] * 2, "holds 2 tables"),
        (WRAPPED["SOFT"].removesuffix("!dataset_table_end\n"), "cut short"),
        (WRAPPED["GCT 1.2"].replace("6\t5", "9\t5", 1), "promises 9 rows"),
    ],
    ids=["several", "cut SOFT", "cut GCT"],
)
def test_a_download_that_is_not_one_whole_table_is_refused(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


@pytest.mark.parametrize(
    "users", [[1, 1, 2, 3, 3], [1, 2, 3, 4, 5], ["A1", 2, 3, 4, "B2"], "abcde"]
)
@pytest.mark.parametrize("turn", [0, 1])
def test_items_may_be_partly_text(read, users, turn):
    items = np.roll(["034545104X", "0155061224", "0446520802", "052165615X", "0521795028"], turn)
    data = read("".join(f"{u};{i};7\n" for u, i in zip(users, items, strict=True))).data
    assert (data.row_labels.tolist(), data.matrix.nnz) == (sorted(items), 5)


@pytest.mark.parametrize("width", [2, 3, 4, 7])
def test_answers_in_words_are_coded(read, width):
    rows = [[f"Q{k}" for k in range(width)], *([word] * width for word in ("Agree", "No", "Agree"))]
    data = read("\n".join(map(",".join, rows)))
    assert data.data.matrix.tolist() == [[1, 0, 1], [0, 1, 0]] * width


def test_a_gct_has_its_samples_in_columns_unless_rows_are_asked_for(tmp_path):
    path = tmp_path / "genes.gct"
    lines = ["#1.2", "3\t2", "Name\tDescription\tA\tB", "x\tna\t1\t2", "y\tna\t3\t4", "z\tna\t5\t7"]
    path.write_text("\n".join(lines) + "\n")
    assert bssmf.read(path).shape == (3, 2)
    assert bssmf.read(path, samples="rows").shape == (2, 3)
