"""Fuzz the readers. It needs atheris and Python 3.11 or later. From the repository's root:

    python tests/files/fuzz.py text|arrays|names|model SCRATCH_FOLDER -max_total_time=60

A fault is a warning, or any error but one of ours that names the file. The first of each kind is
printed and its file kept in the folder. libFuzzer stops at a crash, a hang or a huge allocation.
"""

import gzip
import io
import json
import sys
import traceback
import warnings
import zipfile
from pathlib import Path

import atheris
import numpy as np
import scipy.io
from scipy import sparse

with atheris.instrument_imports(include=["bssmf"]):
    import bssmf
    from bssmf._files import titles, unpack
    from bssmf._files.contents import Hints

TEXTS = [
    b"user,item,rating,time\n1,a,4,881250949\n2,b,3.5,881250950\n1,a,4,2024-01-02\n",
    b"1::10::4\n1::20::3\n2::10::5\n",
    'sep=;\nTitle\n\nname;p;q\n"Zoé";1,5;NA\ny;1.234,5;4\nTotal;1236;4\nNote: x\n'.encode("cp1252"),
    "id\t2019\t2020\r\nx\t1\tTRUE\r\ny\t3\t-\r\n".encode("utf-16"),
    b'# p q\n1.5 2e3\n 3  "4"\n',
    b",Unnamed: 0,a,b,\n0,0,1,2,\n1,1,3,4,\n",
    b"x\n1,5\n2\n",
]
HINTS = [{"layout": "table"}, {"layout": "triplets"}, {"header": True}, {"header": False}]
HINTS += [{"labels": True}, {"labels": False}, {"decimal": ","}, {"samples": "columns"}]
HINTS += [{"columns": (1, 2, 3)}, {"ignore": 1}, {"duplicates": "mean"}, {"variable": "X"}]
HINTS += [{"delimiter": mark} for mark in (",", " ", '"', "\n", "é", "::")]
HINTS += [{"encoding": name} for name in ("utf-16", "utf-7", "hex")]
VALUES = [None, True, -1, 0, 2.5, 10**400, float("nan"), "", "x", [], [[]], [1, 1], {}, {"date": 1}]
TYPES = ["f2", "f4", ">f8", "g", "c16", "i4", "i8", "u8", "?", "U3", "S3", "m8[s]", "V8"]


def saved(write, *arguments, **options):
    write(stream := io.BytesIO(), *arguments, **options)
    return stream.getvalue()


X = np.arange(6.0).reshape(2, 3)
ARRAYS = [saved(np.save, X), saved(np.save, np.ones((2, 2, 2), "u1")), saved(np.savez, X=X)]
ARRAYS += [saved(scipy.io.mmwrite, matrix) for matrix in (X, sparse.coo_array(X), np.eye(2))]
ARRAYS += [b"%%MatrixMarket matrix coordinate integer skew-symmetric\n2 2 1\n2 1 3\n"]
ARRAYS += [b"\0\0\x08\x02\0\0\0\x02\0\0\0\x01ab", b"\0\0\x0d\x02\0\0\0\x01\0\0\0\x01abcd"]
SPARSE = [
    saved(sparse.save_npz, sparse.coo_array(X).asformat(name))
    for name in ("csr", "csc", "coo", "bsr", "dia")
]
MODEL = (Path(__file__).parents[1] / "released/1fc5e2a/model-version-1.npz").read_bytes()


def changed(archive, data):
    """Change a member inside a sound zip, since its checksum would stop a blind change."""
    arrays, choose = dict(np.load(io.BytesIO(archive))), data.PickValueInList
    name, how = choose(list(arrays)), data.ConsumeIntInRange(0, 6)
    array = arrays.pop(name)
    with warnings.catch_warnings(action="ignore"):
        if how == 0 and "bssmf" in arrays:
            header = json.loads(arrays["bssmf"].tobytes())
            part = choose([header, *(v for v in header.values() if v and isinstance(v, dict))])
            part[choose([*part, "row_labels"])] = choose(VALUES)
            arrays |= {name: array, "bssmf": np.frombuffer(json.dumps(header).encode(), "u1")}
        elif how == 1 and array.dtype.kind in "iuf":
            arrays[name] = array.astype(choose(TYPES))
        elif how == 2:
            arrays[name] = np.resize(array, data.ConsumeIntListInRange(choose([0, 1, 2, 3]), 0, 9))
        elif how == 3 and array.size and array.dtype.kind in "iuf":
            value = np.array(data.ConsumeInt(8) >> choose([0, 32, 56])).astype(array.dtype)
            array.flat[choose([0, -1, array.size // 2])] = value
            arrays[name] = array
    with zipfile.ZipFile(stream := io.BytesIO(saved(np.savez, **arrays)), "a") as packed:
        if how > 4:
            member, new = bytearray(saved(np.save, array)), data.ConsumeBytes(choose([1, 2, 9]))
            start = data.ConsumeIntInRange(0, len(member))
            member[start : start + len(new)] = new
            packed.writestr(f"{name}.npy", bytes(member))
    return stream.getvalue()


def attempt(raw):
    content, (first, second, how) = raw[3:], raw[:3].ljust(3, b"\xff")
    hints = {k: v for n in (first, second) if n < len(HINTS) for k, v in HINTS[n].items()}
    if target == "model" or (target == "arrays" and how < 2 * len(SPARSE)):
        archive = MODEL if target == "model" else SPARSE[how // 2]
        content = changed(archive, atheris.FuzzedDataProvider(content))
    path.write_bytes(gzip.compress(content)[: -second % 99 or None] if how == 99 else content)
    try:
        with warnings.catch_warnings(action="error"):
            if target == "model":
                bssmf.load(path)
            elif target == "names":
                titles.read_titles(path) if how % 2 else titles.read_pairs(path, Hints(**hints))
            else:
                bssmf.read(path, **hints)
    except Exception as error:
        if isinstance(error, ValueError | OSError | MemoryError) and str(path) in str(error):
            return
        ours = [f for f in traceback.extract_tb(error.__traceback__) if "/bssmf/" in f.filename]
        if (kind := (type(error).__name__, ours[-1].name, ours[-1].lineno)) not in faults:
            faults.add(kind)
            kept = path.replace(folder / f"fault-{len(faults)}")
            print("FAULT", kept, kind, hints, str(error)[:200], content[:200], flush=True)


if __name__ == "__main__":
    target, folder, faults = sys.argv[1], Path(sys.argv[2]), set()
    path, corpus = folder / "input", folder / "corpus"
    corpus.mkdir(parents=True, exist_ok=True)
    seeds = [b"\xff\xff\xff" + seed for seed in (ARRAYS if target == "arrays" else TEXTS)]
    for number, seed in enumerate([*seeds, *(bytes([n] * 30) for n in range(10))]):
        (corpus / f"seed-{number}").write_bytes(seed)
    unpack.size_limit = lambda: 1 << 26
    limits = ["-max_len=600", "-timeout=10", f"-artifact_prefix={folder}/"]
    atheris.Setup([sys.argv[0], str(corpus), *limits, *sys.argv[3:]], attempt)
    atheris.Fuzz()
