import csv
import gzip
import hashlib
import io
import struct
import threading
import zipfile
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import numpy as np
import pytest

from bssmf import datasets


@pytest.mark.parametrize(
    ("name", "shape", "count"),
    [("ml-100k", (1682, 943), 100_000), ("ml-1m", (3706, 6040), 1_000_209)],
)
def test_movielens_has_its_published_size(data_folder, name, shape, count):
    ratings = datasets.load_movielens(name)
    assert (ratings.shape, ratings.matrix.nnz) == (shape, count)
    assert set(ratings.matrix.data) == {1, 2, 3, 4, 5}


def test_the_latest_movielens_matches_a_plain_reading_of_its_file(data_folder):
    with (data_folder / "ml-latest-small" / "ratings.csv").open() as file:
        expected = {(r["movieId"], r["userId"]): float(r["rating"]) for r in csv.DictReader(file)}
    ratings = datasets.load_movielens("ml-latest-small")
    stored = ratings.matrix.tocoo()
    pairs = zip(ratings.row_labels[stored.row], ratings.column_labels[stored.col], strict=True)
    assert dict(zip(pairs, stored.data, strict=True)) == expected


@pytest.mark.parametrize("name", ["ml-100k", "ml-1m", "ml-latest-small"])
def test_every_rated_film_has_a_title(data_folder, name):
    titles = datasets.load_movielens_titles(name)
    assert titles["1"] == "Toy Story (1995)"
    assert set(datasets.load_movielens(name).row_labels) <= set(titles)


def test_old_titles_are_read_as_latin_1(data_folder):
    assert "Misérables, Les (1995)" in datasets.load_movielens_titles("ml-1m").values()


def test_mnist_has_a_column_and_a_label_for_each_image(data_folder):
    X, labels = datasets.load_mnist("test"), datasets.load_mnist_labels("test")
    assert (X.shape, X.dtype, X.min(), X.max()) == ((784, 10_000), np.float64, 0, 255)
    assert X[:, labels == 1].mean() < X[:, labels == 0].mean() / 2
    assert datasets.load_mnist("train", dtype=np.uint8).shape == (784, 60_000)


def test_an_unknown_name_lists_the_choices():
    with pytest.raises(ValueError, match="'ml-100k', 'ml-1m'"):
        datasets.load_movielens("1m")
    with pytest.raises(ValueError, match="'train', 'test'"):
        datasets.load_mnist("t10k")


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A loopback server that stands in for every publisher, and an empty data folder."""
    files, requests = {}, []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_response(200 if self.path in files else 404)
            self.end_headers()
            self.wfile.write(files.get(self.path, b""))

    server = HTTPServer(("127.0.0.1", 0), Handler)
    urls = tuple(f"http://127.0.0.1:{server.server_port}/{page}" for page in ("gone", "file"))
    for table in (datasets._MOVIELENS, datasets._MNIST):
        for name, source in table.items():
            monkeypatch.setitem(table, name, replace(source, urls=urls))
    monkeypatch.setenv("BSSMF_DATA", str(tmp_path / "data"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    thread = threading.Thread(target=server.serve_forever, args=(0.01,))
    thread.start()
    yield SimpleNamespace(files=files, requests=requests, urls=urls, folder=tmp_path / "data")
    server.shutdown()
    thread.join()
    server.server_close()


def small_archive(name):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(f"{name}/ratings.csv", "userId,movieId,rating\n1,9,4\n2,9,3\n")
        archive.writestr(f"{name}/movies.csv", 'movieId,title\n9,"Film, A"\n')
        archive.writestr(f"{name}/README.txt", "Terms of use")
        archive.writestr(f"{name}/tags.csv", "")
    return content.getvalue()


def test_an_absent_archive_is_downloaded_once_and_only_its_useful_files_kept(site):
    name = "ml-latest-small"
    site.files["/file"] = small_archive(name)
    assert datasets.load_movielens(name).matrix.toarray().tolist() == [[4, 3]]
    assert datasets.load_movielens_titles(name) == {"9": "Film, A"}
    assert site.requests.count("/file") == 1
    kept = {path.name for path in (site.folder / name).iterdir()}
    assert kept == {"ratings.csv", "movies.csv", "README.txt"}


def test_a_mirror_is_used_when_the_first_site_fails(site, monkeypatch):
    name = "t10k-images-idx3-ubyte.gz"
    content = gzip.compress(struct.pack(">4I", 0x803, 2, 28, 28) + bytes(2 * 784))
    site.files["/file"] = content
    source = replace(datasets._MNIST[name], checksum=f"md5:{hashlib.md5(content).hexdigest()}")
    monkeypatch.setitem(datasets._MNIST, name, source)
    assert datasets.load_mnist("test").shape == (784, 2)
    assert site.requests == ["/gone", "/file"]


@pytest.mark.parametrize(
    ("name", "served", "cause"),
    [
        ("ml-1m", {}, "404"),
        ("ml-1m", {"/file": b"altered"}, "does not match"),
        ("ml-latest-small", {"/file": b"<html>"}, "not a zip"),
        ("ml-latest-small", {"/file": small_archive("other")}, "no item named"),
    ],
)
def test_a_failed_download_leaves_nothing_and_says_what_to_do(site, name, served, cause):
    site.files.update(served)
    with pytest.raises(OSError, match=cause) as failure:
        datasets.load_movielens(name)
    assert site.urls[0] in str(failure.value)
    assert f"put it in {site.folder / name}" in str(failure.value)
    assert not list((site.folder / name).iterdir())


def test_a_data_folder_that_cannot_be_made_names_the_setting(site):
    site.folder.write_text("a file in the way")
    with pytest.raises(OSError, match="set BSSMF_DATA"):
        datasets.load_mnist("test")
    assert not site.requests
