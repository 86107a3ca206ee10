"""Which legacy code page is a file in? A few names fit many, so an unsure guess is a question."""

import re
from typing import NamedTuple

from bssmf._files.contents import Unreadable

_WESTERN = "cp1252"
_MOST_LINES = 20_000
_MOST_WORDS = 3000
_ENOUGH_LETTERS = 24
_SHOWN = 6


class _Page(NamedTuple):
    script: str
    common: str | tuple[bytes, bytes]  # its commonest letters, or the range of their codes
    share: float  # that real text has of those, at least


# Where two score the same, the first is likelier, since its common codes are among the other's.
_PAGES = {
    "cp949": _Page("Korean", (b"\xb0\xa1", b"\xc8\xfe"), 0.9),
    "cp932": _Page("Japanese", (b"\x81\x41", b"\x98\x72"), 0.9),
    "euc_jp": _Page("Japanese", (b"\xa1\xa2", b"\xcf\xd3"), 0.9),
    "gb18030": _Page("Chinese", (b"\xa1\xa2", b"\xd7\xf9"), 0.9),
    "big5": _Page("Traditional Chinese", (b"\xa1\x41", b"\xc6\x7e"), 0.9),
    "cp1251": _Page("Cyrillic", "оеаинтсрвлкмдпуяі", 0.72),
    "koi8_r": _Page("Cyrillic", "оеаинтсрвлкмдпуя", 0.72),
    "cp866": _Page("Cyrillic", "оеаинтсрвлкмдпуя", 0.72),
    "cp1253": _Page("Greek", "αάοόιίεέτσςνηήυρπκμλ", 0.75),
    "cp1255": _Page("Hebrew", "יוהלארמבתשנםדע", 0.72),
    "cp1256": _Page("Arabic", "اليمونرتبةعدسهح", 0.72),
    "cp1250": _Page("Central European", "áäăąâćčďđéęěíîĺľłńňóôöőřśšşťţúůüűýźžż", 0.95),
    "iso8859_2": _Page("Central European", "áäăąâćčďđéęěíîĺľłńňóôöőřśšşťţúůüűýźžż", 0.95),
    "cp1254": _Page("Turkish", "çğıöşü", 0.95),
    "cp1257": _Page("Baltic", "āąčēėęģīįķļņšūųž", 0.95),
    "mac_roman": _Page("Western, old Mac", "áàâäãåçéèêëíïñóôöøúüß", 0.95),
    "cp850": _Page("Western, DOS", "áàâäãåçéèêëíïñóôöøúüß", 0.95),
}
_LATIN = ("cp1250", "iso8859_2", "cp1254", "cp1257", "mac_roman", "cp850")

_LETTER = "[a-zß-öø-ÿšžœ]"
# What Western languages do not write, and other code pages look like in cp1252. Each comment is a
# word that the line would catch.
_NOT_WESTERN = re.compile(
    rf"""
    \ufffd
    | [ß-öø-ÿ]{{4}} | (?<!{_LETTER})(?!öö|þú|þá|þó)[ß-öø-ÿ]{{2,3}}(?!{_LETTER})  # Иван
    | [^\x00-\x7f\xa0]{{4}} | [^\x00-\x7f][¤¦¨¬¯¶¸×÷ƒ†‡ˆ‰‹˜] | [¤¦¨¬¸ƒˆ˜].  # 张伟
    | [^\x00-\x7f\xa0][£¥§©±¹¼½¾] | [¡¢£¥§©«®°±²³´µ·¹º»¼½¾¿][ß-öø-ÿ](?!{_LETTER})
    | {_LETTER}[‚„…†‡‰‹“”•™]{_LETTER}(?<!…[a-z]) | {_LETTER}[‚„]  # 山田
    | [£¥©¯±¶¹³¼¾ª]{_LETTER}{{2}} | {_LETTER}[£¥¯¶¡¿] | {_LETTER}{{2}}[±¹¾] | [aeiouyóê]³  # Michał
    | {_LETTER}[³¹±º¾]{_LETTER} | ^º{_LETTER}{{2}} | [aeiu]º  # Mureş
    | [ìù]{_LETTER} | [aeáíý][èòø] | [iou]ø | è[aeiouáíýk] | iè$ | ^è[lm]  # Němec, Kočka
    | ø[auáíéý] | (^|[pdtk])ø[ei] | [ou]ò{_LETTER} | (?<![aeiou])ï  # Jiří
    | [aeiouœ]æ | æ[aiou] | ê[bdgkz] | [ijz³]ê(?!n) | ñ(?![aeiouáéíóú])  # Petrović, Gdańsk
    | œ(?![uid]) | {_LETTER}ÿ[a-rt-z]  # Wiśniewski
    | õ(?!e) | (?<![aod])û(?![lmnrt]|ch) | ã[a-df-hj-np-rt-z]  # Erdős, Băsescu
    | (^|[nm])ð | [‚„†‡•–—][@^`{{}}~]  # Đuro, 山本
    | {_LETTER}þ(?![óo]r) | ý[lkz] | [dr]oða | oðlu  # Ayşe, Yılmaz
    """,
    re.VERBOSE,
)


def code_page(content: bytes) -> str:
    lines = [line for line in content.splitlines() if not line.isascii()]
    sample = b"\n".join(lines[:: 1 + len(lines) // _MOST_LINES])
    # The second byte of a Chinese or Japanese character may be any of these.
    found = dict.fromkeys(re.findall(rb"[@-~\x80-\xff]+", sample))
    words = [word for word in found if not word.isascii()][:_MOST_WORDS]
    odd = [word for word in words if _is_odd(word)]
    in_western = not re.search(rb"[\x81\x8d\x8f\x90\x9d]", content)
    # Words such as José, which are the same in Central Europe, say little either way.
    telling = sum(_read(word, _WESTERN) != _read(word, "cp1250") for word in set(words) - set(odd))
    if in_western and (4 * len(odd) <= telling or 50 * len(odd) <= len(words)):
        return _WESTERN
    scores = {name: _score(words, name) for name in _PAGES}
    ranked = sorted(scores, key=lambda name: -scores[name])
    best = ranked[0]
    letters = sum(not letter.isascii() for word in words for letter in _read(word, best))
    # The Latin code pages differ in too few letters to tell apart, unless a byte rules some out.
    distinctive = best not in _LATIN or (best == "cp1250" and not in_western)
    likely = distinctive and letters >= _ENOUGH_LETTERS and scores[best] >= _PAGES[best].share
    if likely and _second_opinion(b"\n".join(lines[:2000])) == best:
        return best
    raise Unreadable(_question((odd or words)[:3], ranked))


def _read(word: bytes, name: str) -> str:
    return word.decode(name, "replace")


def _is_odd(word: bytes) -> bool:
    text = _read(word, _WESTERN)
    return bool(_NOT_WESTERN.search(text.lower()) or re.search("[a-zß-öø-ÿ]{2}[ŽŸ]", text))


def _score(words: list[bytes], name: str) -> float:
    """Return the share of a reading's letters, beyond ASCII, that are common in its script."""
    text, common = _read(b" ".join(words), name), _PAGES[name].common
    letters = [letter for letter in text if not letter.isascii()]
    if not letters or (name in _LATIN and 3 * len(letters) > 2 * len(text.replace(" ", ""))):
        return 0.0
    if isinstance(common, str):
        # In the wrong Cyrillic code page, capitals and small letters change places.
        swapped = len(re.findall(r"\b[а-я][А-Я]", text))
        return (sum(letter.lower() in common for letter in letters) - swapped) / len(letters)
    codes = [letter.encode(name, "ignore") for letter in letters]
    lowest = 0xA1 if name in ("cp949", "gb18030") else 0  # Below it are only rare characters.
    hits = sum(len(c) == 2 and common[0] <= c <= common[1] and c[1] >= lowest for c in codes)
    # Accents between Latin letters pair up with those, and read as a character here and there.
    return hits / max(len(letters), len(re.findall("[a-z]", text)))


def _second_opinion(sample: bytes) -> str | None:
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=[_WESTERN, *_PAGES]).best()
    return best.encoding if best else None


def _question(words: list[bytes], ranked: list[str]) -> str:
    readings: dict[str, str] = {}
    for name in [*ranked[: _SHOWN - 1], _WESTERN]:
        text = ", ".join(_read(word, name)[:24] for word in words)
        script = _PAGES[name].script if name in _PAGES else "Western"
        if "\ufffd" not in text and (text.replace("\xa0", " ").isprintable()):
            readings.setdefault(text, f"{name} ({script})")
    if not readings:
        return "this is not text in a known encoding. Name one with --encoding."
    choices = "; ".join(f"{name} reads {text!r}" for text, name in readings.items())
    return (
        f"this is not UTF-8, and its code page is not certain: {choices}. "
        "Name the right one with --encoding, or save the file as UTF-8."
    )
