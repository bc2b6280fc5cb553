"""Text as people save it, and text as it is safe to show."""

import codecs
import io
from functools import partial
from typing import IO

import charset_normalizer

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp850"]
_SAMPLE_BYTES = 2**20


def decode(content: bytes) -> str:
    return content.decode(encoding_of(io.BytesIO(content)))


def encoding_of(file: IO[bytes]) -> str:
    """One that does not start with "utf" is a guess. Raises UnicodeError for binary data."""
    head = file.read(4096)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if 0 in head:
        raise UnicodeError("it holds binary data")
    file.seek(0)
    decoder, line = codecs.getincrementaldecoder("utf-8")(), 1
    try:
        for chunk in iter(partial(file.read, _SAMPLE_BYTES), b""):
            line += decoder.decode(chunk).count("\n")
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        sample = _lines_beyond_ascii(file)
        lenient = sample.decode("utf-8", "replace")
        broken = lenient.count("\ufffd")
        if sum(not character.isascii() for character in lenient) - broken >= 2 * broken:
            line += error.object[: error.start].count(b"\n")
            raise UnicodeError(f"it is UTF-8 but for a stray byte on line {line}") from error
        return _guess_page(sample)
    return "utf-8-sig"


def _lines_beyond_ascii(file: IO[bytes]) -> bytes:
    file.seek(0)
    found = bytearray()
    while len(found) < _SAMPLE_BYTES and (line := file.readline(_SAMPLE_BYTES)):
        found += b"" if line.isascii() else line
    return bytes(found)


def _guess_page(content: bytes) -> str:
    # Digits say nothing about a code page, so only the words that are not ASCII are weighed.
    separators = bytes.maketrans(b',;"', b"   ")
    words = {word for word in content.translate(separators).split() if not word.isascii()}
    sample = b" ".join(sorted(words))
    if 2 * sum(byte > 127 for byte in sample) <= len(sample):
        return "cp1252" if set(content).isdisjoint(b"\x81\x8d\x8f\x90\x9d") else "cp850"
    best = charset_normalizer.from_bytes(sample, cp_isolation=_WINDOWS_PAGES).best()
    return best.encoding if best else "cp1252"


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that a terminal cannot act on them."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def spreadsheet_cell(value: object) -> object:
    """`value` in a form that a spreadsheet will not run as a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
