"""A text file's bytes as UTF-8, whatever its encoding."""

import codecs
import re

from metalib.errors import DataError
from metalib.toolkit.reading.names import key

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = (
    "cp1252 cp1250 cp1251 cp1253 cp1254 cp1257 cp1255 cp1256 cp932 gb18030 cp950 cp949 "
    "mac_roman cp850 cp437 iso8859_2 iso8859_15 koi8_r euc_jp"
).split()

_START = 2000  # bytes that show whether a file is UTF-16, or no text at all
_SAMPLE = 500_000  # bytes from which a code page is guessed
_PIECE = 1 << 22  # bytes that are decoded at a time, which bounds the memory
_STRAY = re.compile("[\udc80-\udcff]")
_ZEROS = 0.2  # of the bytes; so many more at odd places than at even ones, or fewer, mean UTF-16
_HEADER_BYTES = _SAMPLE // 5  # in which the wanted names are looked for


def as_utf8(name: str, content: bytes, wanted: list[str], given: str | None) -> tuple[bytes, str]:
    """The content, and the code page if it had to be guessed."""
    marked = given or _marked(content)
    if not marked and re.search(rb"[\x00-\x08]", content[: 2 * _START].rstrip(b"\0")):
        raise DataError(f"{name} is not a text table or a workbook")
    if not marked and content.isascii():
        return content, ""
    try:
        return _recoded(content, marked or "utf-8"), ""
    except (UnicodeError, LookupError) as error:
        if marked:
            raise DataError(f"{name} cannot be read as {marked}: {error}") from error
    first = re.search(rb"[\x80-\xff]", content)
    start = content.rfind(b"\n", 0, first.start()) + 1 if first else 0
    sample = b"\n".join(n for n in content[start : start + _SAMPLE].splitlines() if not n.isascii())
    mixed = sample.decode("utf-8", "surrogateescape")
    if len(re.findall("[\x80-\ud7ff]", mixed)) > 2 * len(_STRAY.findall(mixed)):  # a pasted byte
        return _recoded(content, "utf-8", "surrogateescape"), "UTF-8 with stray cp1252"
    for page in _likely_pages(sample, wanted):
        try:
            return _recoded(content, page), page
        except UnicodeError:
            continue
    raise DataError(f"{name} is in no known encoding; give encoding=")


def _marked(content: bytes) -> str | None:
    """The encoding that a byte-order mark, or a pattern of zeros, gives away."""
    for mark, name in MARKS.items():
        if content.startswith(mark):
            return name
    start = content[:_START]
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if abs(even - odd) <= _ZEROS * len(start):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _recoded(content: bytes, encoding: str, errors: str = "strict") -> bytes:
    pieces = (content[start : start + _PIECE] for start in range(0, len(content), _PIECE))
    texts = codecs.iterdecode(pieces, encoding, errors)
    return b"".join(
        (each if errors == "strict" else _STRAY.sub(_western, each)).encode() for each in texts
    )


def _western(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _likely_pages(sample: bytes, wanted: list[str]) -> list[str]:
    """First those in which the wanted names appear."""
    from charset_normalizer import from_bytes

    pages = CODE_PAGES
    # Single accents between plain letters are Western text, on which detectors only guess.
    if re.search(rb"[\x80-\xff]{3}", sample):
        best = from_bytes(sample, cp_isolation=pages).best()
        pages = [best.encoding, *pages] if best else pages
    names = [key(name) for name in wanted if not name.isascii()]

    def absent(page: str) -> int:
        head = key(sample[:_HEADER_BYTES].decode(page, "replace"))
        return sum(name not in head for name in names)

    return sorted(pages, key=absent)
