"""Matrix Market, checked first: SciPy's parser misreads unsound files, or crashes at them."""

import io
import re
from pathlib import Path
from typing import Any

import scipy.io

from bssmf._files.contents import Hints, Unreadable
from bssmf._files.unpack import check_claim, damaged_as, read_unpacked

_HEADER = re.compile(rb"(?:[ \t\r]*(?:%.*)?\n)*.*\n")
_VALUE = rb"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)"
# What a line holds, in words and as a pattern. Further columns, such as a time, are not used.
_ENTRIES = {
    "array": ("one number", _VALUE + rb"(?:[ \t]+%.*)?"),
    "coordinate": ("a row, a column and a number", rb"\d+[ \t]+\d+[ \t]+%b(?:[ \t].*)?" % _VALUE),
    "pattern": ("a row and a column", rb"\d+[ \t]+\d+(?:[ \t].*)?"),
}
_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"ee")


def read_mtx(path: Path, _: Hints) -> tuple[Any, str]:
    content = read_unpacked(path) + b"\n"  # SciPy runs past the end of a line that has none.
    with damaged_as("Matrix Market"):
        if b"\0" in content or not (found := _HEADER.match(content)):
            raise ValueError("it is not text with a line of sizes")
        header, body = found[0], content[found.end() :].translate(_FORTRAN_EXPONENTS)
        m, n, entries, form, field, symmetry = scipy.io.mminfo(io.BytesIO(header))
        if field == "complex" or not m * n:
            raise Unreadable("it holds no real numbers. Name a file with at least one.")
        check_claim(24 * (m * n if form == "array" else entries))
        _check_lines(body, "pattern" if field == "pattern" else form, header.count(b"\n") + 1)
        if symmetry != "general" and m != n:
            raise ValueError(f"a {symmetry} matrix cannot be {m} x {n}")
        if symmetry != "general" and form == "array":
            expected = n * (n - 1 if symmetry == "skew-symmetric" else n + 1) // 2
            if len(re.findall(rb"(?m)^[ \t]*\S", body)) != expected:
                raise ValueError(f"its header promises {expected:,} values")
        if "integer" in field and re.search(rb"[.eE]", body):  # SciPy would cut 4.5 to 4.
            header = re.sub(rb"(?i)(unsigned-)?integer", b"real", header, count=1)
        return scipy.io.mmread(io.BytesIO(header + body)), "Matrix Market"


def _check_lines(body: bytes, kind: str, first_line: int) -> None:
    """SciPy reads a number as far as it makes sense, so that 4,5 would be 4."""
    words, entry = _ENTRIES[kind]
    if bad := re.search(rb"(?im)^(?![ \t]*%b[ \t\r]*$|[ \t\r]*$).+" % entry, body):
        line = first_line + body.count(b"\n", 0, bad.start())
        text = bad[0][:40].decode(errors="replace").strip()
        raise Unreadable(f"line {line}: {text!r} is not {words}. Correct it.")
