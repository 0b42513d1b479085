"""From a file's bytes to UTF-8 text with one kind of line ending."""

import codecs
import re
from collections.abc import Iterator

import charset_normalizer

from jaxmals.io.names import plain
from jaxmals.io.request import Request, option

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1257",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
    "cp850",
    "mac_roman",
)
# An alias of UTF-8, for a file with a stray byte. If that byte spoils a number, the number is refused later.
_DAMAGED_UTF8 = "u8"
_SAMPLE = 2**16


def to_utf8(source: str, data: bytes, request: Request) -> bytes:
    encoding = request.encoding or _detect(data, request)
    try:
        errors = "replace" if encoding == _DAMAGED_UTF8 else "strict"
        text = data.decode(encoding, errors).lstrip("\ufeff").rstrip("\x1a").encode()
    except LookupError:
        raise ValueError(f"the encoding {encoding!r} is unknown; try utf-8, utf-16 or cp1252") from None
    except UnicodeError as error:
        raise ValueError(
            f"{source}: is truncated, or is not {encoding} text ({error}). Name its {option('encoding')}"
        ) from None
    if b"\r" in text:
        text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (at := text.find(b"\0")) >= 0:
        line = text.count(b"\n", 0, at) + 1
        raise ValueError(
            f"{source}, line {line}: holds binary data, so it is damaged or not a text table. Export it again as "
            "CSV, or give it its proper ending (.xlsx, .npz, .mat, .h5, .parquet, .gz)"
        )
    return text


def _detect(data: bytes, request: Request) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = (data[start:_SAMPLE:2].count(0) / max(len(data[:_SAMPLE]), 1) for start in (0, 1))
    if max(even, odd) > 0.3 and min(even, odd) < 0.05:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode()
    except UnicodeDecodeError:
        return _code_page(data[:_SAMPLE].rpartition(b"\n")[0] or data[:_SAMPLE], request)
    return "utf-8"


def _code_page(sample: bytes, request: Request) -> str:
    """Code pages agree on numbers and differ in names, so the right one is that which spells the names asked for."""

    if any(not name.isascii() and plain(name) in plain(sample.decode(errors="replace")) for name in request.columns):
        return _DAMAGED_UTF8

    def candidates() -> Iterator[str]:
        yield from _CODE_PAGES
        yield from (match.encoding for match in charset_normalizer.from_bytes(re.sub(rb"[\d.,;\s-]+", b" ", sample)))

    for encoding in candidates():
        try:
            text = plain(sample.decode(encoding))
        except UnicodeError:
            continue
        if all(name.isascii() or plain(name) in text for name in request.columns):
            return "latin-1" if encoding == "cp1252" and not re.search(rb"[\x80-\x9f]", sample) else encoding
    return "latin-1"
