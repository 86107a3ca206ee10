import gzip
import json
import zipfile

import biom
import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bssmf import read
from bssmf._files.detect import read_file
from tests.fits import default_loss

COUNTS = np.array([[5, 0, 2, 9], [0, 7, 1, 3], [0, 0, 0, 0]])
TAXA, SAMPLES = ["007", "otu2", "otu3"], ["a", "b", "c", "Forêt"]
LINEAGES = [["k__Bacteria", "g__Blautia", "s__obeum"], ["k__Bacteria", "g__", "s__"], ["k__"]]
TITLES = {"007": "g__Blautia s__obeum", "otu2": "k__Bacteria"}


def table(values=COUNTS):
    lineages, sites = [{"taxonomy": ranks} for ranks in LINEAGES], [{"site": s} for s in "xxyy"]
    return biom.Table(values, TAXA, SAMPLES, lineages, sites)


def as_hdf5(path, values=COUNTS):
    with h5py.File(path, "w") as file:
        table(values).to_hdf5(file, "test")


def as_json(path, **changes):
    fields = json.loads(table().to_json("test")) | changes
    path.write_text(json.dumps(fields, indent=1, sort_keys=True))


def as_r_writes_it(path):
    rows = [{"id": [taxon], "metadata": ranks} for taxon, ranks in zip(TAXA, LINEAGES, strict=True)]
    as_json(path, rows=rows, matrix_type=["dense"], data=COUNTS.tolist(), type=[])


@pytest.mark.parametrize(
    "write",
    [
        as_hdf5,
        as_json,
        as_r_writes_it,
        lambda path: path.write_bytes(gzip.compress(table().to_json("test").encode())),
    ],
)
def test_every_version_gives_taxa_by_samples(tmp_path, write):
    write(tmp_path / "table")
    found = read_file(tmp_path / "table")
    data = found.data
    assert_array_equal(data.matrix.toarray(), COUNTS)
    assert (data.row_labels.tolist(), data.column_labels.tolist()) == (TAXA, SAMPLES)
    assert (data.titles, data.unstored, data.kind) == (TITLES, "zero", "counts")
    assert found.data.sample_table["site"].tolist() == list("xxyy")


def test_counts_are_fitted_as_counts_and_relative_abundances_are_not(tmp_path):
    as_hdf5(tmp_path / "counts")
    assert default_loss(read_file(tmp_path / "counts")) == "poisson"
    as_json(tmp_path / "x", matrix_element_type="int", data=[[0, 1, 0.25], [1, 1, None]])
    found = read_file(tmp_path / "x")
    assert (default_loss(found), found.data.matrix[0, 1]) == ("squared", 0.25)
    assert np.isnan(found.data.matrix[1, 1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shape": [4, 3]}, "3 x 4 ids"),
        ({"matrix_type": "dense", "data": COUNTS[:, :3].tolist()}, "3 x 4 ids"),
        ({"data": COUNTS.tolist()}, "a row, a column and a value"),
        ({"data": [[0, 1.5, 2]]}, "a row, a column and a value"),
        ({"data": [[0, 9, 2]]}, "not a sound BIOM"),
        ({"data": []}, "no counts|not a sound BIOM"),
        ({"columns": [{"id": "a"}] * 4}, "Duplicate"),
    ],
)
def test_a_table_that_contradicts_itself_is_refused(tmp_path, changes, message):
    as_json(tmp_path / "x.biom", **changes)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "x.biom")


def test_damaged_files_are_refused(tmp_path):
    as_hdf5(path := tmp_path / "x.biom")
    with h5py.File(path, "r+") as file:
        file["sample/matrix/indices"][0] = 10**8
    with pytest.raises(ValueError, match="not a sound BIOM"):
        read(path)
    for write in as_hdf5, as_json:
        write(path)
        path.write_bytes(path.read_bytes()[:500])
        with pytest.raises(ValueError, match=r"sound.* BIOM"):
            read(path)


def test_the_command_fits_the_table_that_a_qiime_artifact_holds(command, tmp_path):
    as_hdf5(tmp_path / "x", np.random.default_rng(0).poisson(30, (3, 4)))
    with zipfile.ZipFile("table.qza", "w") as archive:
        archive.writestr("5e1f/metadata.yaml", "")
        archive.write("x", "5e1f/data/feature-table.biom")
    assert "Unzip it, and name the feature-table.biom" in command("fit", "table.qza", "-r", 2).err
    with zipfile.ZipFile("table.qza") as archive:
        archive.extractall()
    printed = command("fit", "5e1f/data/feature-table.biom", "-r", 2, "--groups", "site").out
    assert "poisson" in printed
    assert "g__Blautia s__obeum" in printed


@pytest.mark.parametrize("lineages", [[""] * 3, ["\t"] * 3, ["\tk__A; p__B", "\t", "\tk__C"]])
def test_text_keeps_its_samples_under_a_header_of_taxonomy(tmp_path, lineages):
    lines = ["# Constructed from biom file", "\t".join(["#OTU ID", *SAMPLES, "taxonomy"])]
    for taxon, row, lineage in zip(TAXA, COUNTS * 1.0, lineages, strict=True):
        lines.append("\t".join([taxon, *map(str, row)]) + lineage)
    (tmp_path / "x.txt").write_text("\n".join(lines) + "\n", "utf-8")
    data = read(tmp_path / "x.txt")
    assert_array_equal(data.matrix, COUNTS)
    assert (data.row_labels.tolist(), data.column_labels.tolist()) == (TAXA, SAMPLES)


def test_the_otu_line_is_the_header_whatever_follows_it(tmp_path):
    path, first = tmp_path / "otus.tsv", "# Constructed from biom file\n#OTU ID\t"
    path.write_text(f"{first}\tS1\tS2\no1\t\t1.0\t2.0\no2\t\t3.0\t4.0\n")
    assert read(path).column_labels.tolist() == ["S1", "S2"]
    path.write_text(f"{first}S1\tS2\n#site\tgut\tskin\no1\t1.0\t2.0\no2\t3.0\t4.0\n")
    with pytest.raises(ValueError, match="line 3: 'gut' in column 'S1'"):
        read(path)
