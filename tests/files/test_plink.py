import gzip

import numpy as np
import pytest
from bed_reader import open_bed, to_bed
from numpy.testing import assert_allclose, assert_array_equal

import reference
from bssmf import bssmf, read, split_columns, split_entries
from bssmf._cli import admixture
from bssmf._data.base import is_mapped

G = reference.genotypes(40, 23)[0]


@pytest.fixture
def bed(tmp_path):
    return reference.write_plink(tmp_path / "x.y.bed", G)


@pytest.mark.parametrize("people", [1, 4, 5, 6, 7])
def test_what_bed_reader_writes_is_read_in_place(tmp_path, people):
    to_bed(tmp_path / "x.bed", G[:, :people].T.copy(), count_A1=False)
    X = read(tmp_path / "x.bed").matrix
    assert is_mapped(X.codes)
    for where in (
        np.s_[:],
        np.s_[3],
        np.s_[2:9, 1:],
        np.s_[:, [0, -1]],
        np.s_[[1, 2], [0, 0]],
        (5, 0),
    ):
        assert_array_equal(X[where], G[:, :people][where])


def test_real_genotypes_and_ids_are_bed_readers(data_folder):
    path = data_folder / "hapmap3" / "hapmap3.bed"
    data, oracle = read(path), open_bed(path, count_A1=False)
    assert_array_equal(np.asarray(data.matrix), oracle.read().T)
    assert_array_equal(data.row_labels, oracle.sid)
    assert_array_equal(data.column_labels, oracle.iid)


def test_ids_that_are_absent_or_repeated_are_made_distinct(bed):
    bed.with_suffix(".bim").write_text("".join(f"2 . 0 {i} A G\r\n" for i in range(40)))
    bed.with_suffix(".fam").write_text(
        "\ufeff" + "".join(f"f{j} 1 0 0 0 0\n" for j in range(23)) + "\n", "utf-8"
    )
    assert (read(bed).row_labels[7], read(bed).column_labels[0]) == ("2:7:G:A", "f0_1")


@pytest.mark.parametrize(
    ("top", "line"),
    [
        ("", "1 rs{0} {0} A G"),
        ("# by hand\n\n", " 1\trs{0}  0 {0} A G more"),
        ("", '"1" "rs{0}" 0 1e+05 "A" "G"'),
        ("#CHROM POS ID REF ALT\n", "1 {0} rs{0} G A"),
        ("", "1 rs{0} 0 -9 A G"),
        ("", "chr 1\trs{0}\t0\t1,000\tA\tG"),
    ],
)
def test_a_bim_is_read_by_plinks_rules(bed, top, line):
    bed.with_suffix(".bim").write_text(top + "\n".join(map(line.format, range(40))))
    data = read(bed)
    assert (data.row_labels[7], data.matrix.alleles) == ("rs7", ["A/G"] * 40)
    assert_array_equal(data.matrix[:], G)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("top", "line"),
    [
        ("", "f {} 0 0 1 -9"),
        ("", "#f {} 0 0 1 -9"),
        ("", "f {} 0 0 1"),
        ("", "{} 0 0 1 -9"),
        ("#IID SEX\n", "{} 1"),
    ],
)
def test_a_fam_is_read_by_plinks_rules(bed, top, line, encoding):
    ids = [f"José\u00a0N{j}" for j in range(23)]
    bed.with_suffix(".fam").write_text(top + "\n".join(map(line.format, ids)), encoding)
    assert read(bed).column_labels.tolist() == ids


def test_the_pedigree_of_an_exported_table_is_not_fitted(tmp_path):
    (path := tmp_path / "x.raw").write_text(
        "FID IID PAT MAT SEX PHENOTYPE r1_A r2_G\nf a 0 0 1 -9 2 1\ng b 0 0 2 -9 1 0\n"
    )
    with pytest.raises(ValueError, match="PAT, MAT, SEX, PHENOTYPE are no genotypes"):
        read(path)
    data = read(path, ignore=["PAT", "MAT", "SEX", "PHENOTYPE"])
    assert data.matrix.tolist() == [[2, 1], [1, 0]]


def test_a_negative_position_excludes_a_snp(bed):
    bed.with_suffix(".bim").write_text("".join(f"1 rs{i} 0 {i - 2} A G\n" for i in range(40)))
    data = read(bed)
    assert (data.row_labels[0], len(data.matrix.alleles)) == ("rs2", 38)
    assert_array_equal(data.matrix[:], G[2:])
    with pytest.warns(UserWarning, match="2 SNPs have a negative position"):
        assert_array_equal(admixture._read(bed).data.matrix, G)


@pytest.mark.parametrize(
    "options", [{}, {"prior": "learned"}, {"mask": reference.weights("weighted", G.shape)}]
)
def test_the_squared_loss_sees_the_same_values(bed, options):
    options = reference.FITS["auto"] | {"loss": "squared"} | options
    found, expected = bssmf(read(bed), **options), bssmf(G.astype("f4"), a=0, b=2, **options)
    assert_allclose(found.W, expected.W, atol=1e-3)
    assert_array_equal(*(np.sort(model.recommend_all(40).positions) for model in (found, expected)))


def test_splits_stay_packed_and_lose_no_call(bed):
    train, test = (np.asarray(side.matrix) for side in split_entries(read(bed), 0.3, 0))
    assert_array_equal(np.where(np.isnan(train), test, train), G)
    assert not (np.isfinite(train) & np.isfinite(test)).any()
    train = split_columns(read(bed), 6, random_state=0)[0]
    assert_array_equal(train.matrix[:], G[:, train.column_labels.astype(int)])


def test_new_genotypes_that_count_another_allele_are_refused(bed):
    model, bim = bssmf(read(bed), 2, loss="binomial"), bed.with_suffix(".bim")
    bim.write_text(bim.read_text().replace("A\tG", "0\tG", 1))
    assert_allclose(model.transform(read(bed)), model.H, atol=0.01)
    bim.write_text(bim.read_text().replace("A\tG", "C\tA", 1))
    with pytest.raises(
        ValueError, match=r"SNP 2 has the alleles C/A, but the components are of A/G"
    ):
        model.transform(read(bed))


@pytest.mark.parametrize(
    ("suffix", "change", "message"),
    [
        (".bed", lambda old: b"\0\1" + old[2:], "magic number"),
        (".bed", lambda old: b"", "magic number"),
        (".bed", gzip.compress, "Unpack it"),
        (".bed", lambda old: old[:2] + b"\0" + old[3:], "sample-major.*--make-bed"),
        (".bed", lambda old: old[:-1], "its size is 242 bytes.*need 243"),
        (".bim", lambda old: old + b"1 x 0 1 A C\n", "41 SNPs"),
        (".bim", lambda old: b"1 x 0 1\n" + old, "line 1 of x.y.bim has 4 fields"),
        (".fam", lambda old: old.split(b"\n", 1)[1], "beyond the 22 people"),
        (".bim", lambda old: b"1 x y z 1 A C\n" + old, "line 1 of x.y.bim has 'z' for a position"),
        (".bim", lambda old: b"1 x 0 1 A\n" + old, "line 1 of x.y.bim has 5 fields"),
        (".fam", lambda old: b"f p\n" * 23, "2 fields.*FID IID PAT"),
        (".bim", lambda old: b"1 x y 0 500 A C\n" + old, "'500' for an allele"),
        (".fam", None, "x.y.fam is missing"),
        (".bim", None, "x.y.bim is missing"),
        (".bed", lambda old: b"##fileformat=VCFv4.2\n", "magic number"),
    ],
)
def test_files_that_do_not_agree_are_refused(bed, suffix, change, message):
    file = bed.with_suffix(suffix)
    file.write_bytes(change(file.read_bytes())) if change else file.unlink()
    with pytest.raises(ValueError, match=message):
        read(bed)


@pytest.mark.parametrize(
    ("name", "content", "flag"),
    [
        ("x.tped", b"1 rs1 0 5 A A G T\r\n", "--tfile"),
        ("x.bgen", bytes(16) + b"bgen\x09\0\0\x80", "--bgen"),
        ("x.geno", b"GENO  14  60 a1 b2".ljust(48, b"\0"), "--eigfile"),
    ],
    ids=["tped", "bgen", "packed"],
)
def test_other_genotype_files_get_the_line_that_converts_them(
    command, tmp_path, name, content, flag
):
    (tmp_path / name).write_bytes(content)
    for line in ("fit", name, "-r", 2), ("admixture", name, 2):
        assert f"plink2 {flag} " in command(*line).err


def test_admixture_gives_a_table_the_command_that_fits_it(command):
    np.save("x.npy", G.T)
    line = command("admixture", "x.npy", 2).err.split("with: bssmf ")[1]
    assert command(*line.replace("FILE", "x.npy").replace(" K", " 2").split()).status == 0
