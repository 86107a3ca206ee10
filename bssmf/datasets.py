"""MovieLens, MNIST and Samson, as features × samples.

Files are read from the folder in the environment variable `BSSMF_DATA` (by default the user's
cache folder), and downloaded to it when they are absent. Each data set has its own terms of use.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike
from scipy.io import loadmat

from bssmf._common.arguments import check_choice
from bssmf._data.labels import Labelled
from bssmf._files.contents import naming
from bssmf._files.detect import read
from bssmf._files.download import Source, data_folder, fetch
from bssmf._files.idx import read_idx
from bssmf._files.titles import read_titles

__all__ = [
    "load_mnist",
    "load_mnist_labels",
    "load_movielens",
    "load_movielens_titles",
    "load_samson",
]

_GROUPLENS = "https://files.grouplens.org/datasets/movielens"
# The members are the ratings, the titles and the terms of use.
_MOVIELENS = {
    name: Source(name, (f"{_GROUPLENS}/{name}.zip",), checksum, members)
    for name, checksum, members in [
        ("ml-100k", "md5:0e33842e24a9c977be4e0107933c0723", ("u.data", "u.item", "README")),
        ("ml-1m", "md5:c4d9eecfca2ab87c1945afe126590906", ("ratings.dat", "movies.dat", "README")),
        # GroupLens replaces this archive with each edition, so it has no fixed checksum.
        ("ml-latest-small", None, ("ratings.csv", "movies.csv", "README.txt")),
    ]
}

_MNIST_SITES = (
    "https://yann.lecun.com/exdb/mnist",
    "https://ossci-datasets.s3.amazonaws.com/mnist",
)
_MNIST = {
    name: Source("mnist", tuple(f"{site}/{name}" for site in _MNIST_SITES), f"md5:{md5}")
    for name, md5 in [
        ("train-images-idx3-ubyte.gz", "f68b3c2dcbeaaa9fbdd348bbdeb94873"),
        ("train-labels-idx1-ubyte.gz", "d53e105ee54ea40749a09fcbcd1e9432"),
        ("t10k-images-idx3-ubyte.gz", "9fb629c4189551a2d022fa330f9573f3"),
        ("t10k-labels-idx1-ubyte.gz", "ec29112dd5afa0611ce80d1b7f02629c"),
    ]
}
_MNIST_PREFIXES = {"train": "train", "test": "t10k"}

_Choice = TypeVar("_Choice")


def load_movielens(name: str = "ml-100k") -> Labelled:
    """Load MovieLens ratings (GroupLens; Harper and Konstan, 2015).

    Parameters
    ----------
    name : {"ml-100k", "ml-1m", "ml-latest-small"}

    Returns
    -------
    Labelled
        Films × users, sparse. The labels are the ids, as text.

    Examples
    --------
    >>> datasets.load_movielens("ml-100k").shape
    (1682, 943)
    """
    source = _choose("name", name, _MOVIELENS)
    ratings, _, _ = source.members
    return read(fetch(source, ratings), layout="triplets")


def load_movielens_titles(name: str = "ml-100k") -> dict[str, str]:
    """Map each film's id, a row label of `load_movielens(name)`, to its title.

    Parameters
    ----------
    name : {"ml-100k", "ml-1m", "ml-latest-small"}

    Returns
    -------
    dict

    Examples
    --------
    >>> datasets.load_movielens_titles("ml-100k")["1"]
    'Toy Story (1995)'
    """
    source = _choose("name", name, _MOVIELENS)
    _, titles, _ = source.members
    return read_titles(fetch(source, titles))


def load_mnist(split: str = "train", *, dtype: DTypeLike = np.float64) -> np.ndarray:
    """Load the MNIST digits (LeCun, Cortes and Burges).

    Parameters
    ----------
    split : {"train", "test"}
        60,000 or 10,000 images.
    dtype : data type

    Returns
    -------
    ndarray of shape (784, n)
        Grey levels from 0 to 255. `X[:, j].reshape(28, 28)` is image j.

    Examples
    --------
    >>> datasets.load_mnist("test").shape
    (784, 10000)
    """
    name = f"{_choose('split', split, _MNIST_PREFIXES)}-images-idx3-ubyte.gz"
    return read(fetch(_MNIST[name], name)).matrix.astype(dtype)


def load_mnist_labels(split: str) -> np.ndarray:
    """Load the digit, 0 to 9, that each column of `load_mnist(split)` shows.

    Parameters
    ----------
    split : {"train", "test"}

    Returns
    -------
    ndarray of shape (n,)

    Examples
    --------
    >>> datasets.load_mnist_labels("test").shape
    (10000,)
    """
    name = f"{_choose('split', split, _MNIST_PREFIXES)}-labels-idx1-ubyte.gz"
    path = fetch(_MNIST[name], name)
    with naming(path):
        return read_idx(path).astype(np.int64)


class _Scene(NamedTuple):
    X: np.ndarray
    W: np.ndarray
    H: np.ndarray


def load_samson() -> _Scene:
    """Load the Samson hyperspectral scene (Zhu, 2017). It is not downloaded for you.

    Returns
    -------
    X : ndarray of shape (156, 9025)
        Bands × pixels, in [0, 1]. `X[i].reshape(95, 95)` is the image in band i.
    W, H : ndarrays of shapes (156, 3) and (3, 9025)
        The reference spectra and their abundances.

    Examples
    --------
    >>> datasets.load_samson().X.shape
    (156, 9025)
    """
    path = data_folder() / "samson" / "Samson.mat"
    if not path.is_file():
        raise FileNotFoundError(
            f"{path} is absent. The scene comes with F. Zhu, 'Hyperspectral unmixing: ground truth "
            "labeling, datasets, benchmark performances and survey' (2017). Save it there with the "
            "variables Y (156 × 9025), GT (3 × 156) and S_GT (95 × 95 × 3), or set BSSMF_DATA."
        )
    scene = loadmat(path)
    X = scene["Y"].reshape(-1, 95, 95).transpose(0, 2, 1)  # The file's pixels run down the columns.
    return _Scene(X.reshape(len(X), -1), scene["GT"].T, scene["S_GT"].reshape(-1, 3).T)


def _choose(argument: str, key: str, choices: dict[str, _Choice]) -> _Choice:
    check_choice(argument, key, tuple(choices))
    return choices[key]
