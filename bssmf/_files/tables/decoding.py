"""From a text file's bytes to UTF-8 with plain line ends."""

import codecs
import unicodedata

from bssmf._files.contents import Unreadable
from bssmf._files.tables.code_pages import code_page

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _guess(content: bytes) -> str:
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    even, odd = (content[start:4000:2].count(0) for start in (0, 1))
    if max(even, odd) > min(len(content), 4000) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        content.isascii() or content.decode()
    except UnicodeDecodeError as error:
        text = content.decode(errors="replace")
        accents = len(text) - len(text.encode("ascii", "ignore"))
        if accents > 4 * text.count("\ufffd"):  # A code page would garble all the sound ones.
            line = content.count(b"\n", 0, error.start) + 1
            raise Unreadable(
                f"line {line}: a byte is not UTF-8, though most of the file is. "
                "Retype that line, or give --encoding."
            ) from None
        return code_page(content)
    return "utf-8"


def as_utf8(content: bytes, encoding: str | None) -> tuple[bytes, str]:
    """Return the text, and the name of the encoding that it had."""
    try:
        encoding = codecs.lookup(encoding or _guess(content)).name
        if not (encoding == "utf-8" and content.isascii()):
            # An accent may be saved apart from its letter, and the id is still the same.
            text = unicodedata.normalize("NFC", content.decode(encoding))
            content = text.lstrip("\ufeff").encode()
    except LookupError:
        raise Unreadable(f"there is no encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        raise Unreadable(f"this is not {encoding} text ({error}). Use --encoding.") from None
    if b"\0" in content:
        raise Unreadable("this is neither text nor a known format. Save it as UTF-8 CSV.")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.removesuffix(b"\x1a"), encoding
