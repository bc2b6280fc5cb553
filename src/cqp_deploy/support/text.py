"""Text as people save it, and text as it is safe to show."""

import codecs

import charset_normalizer

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp850"]


def decode(content: bytes) -> tuple[str, str | None]:
    """The text, and the code page if one had to be guessed. Raises UnicodeError for binary data."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding), None
    head = content[:4096]
    if head.count(0) > len(head) // 4:
        return content.decode(
            "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        ), None
    if 0 in head:
        raise UnicodeError("it holds binary data")
    try:
        return content.decode("utf-8-sig"), None
    except UnicodeDecodeError as error:
        lenient = content.decode("utf-8", "replace")
        broken = lenient.count("\ufffd")
        if sum(not character.isascii() for character in lenient) - broken >= 2 * broken:
            line = content[: error.start].count(b"\n") + 1
            raise UnicodeError(f"it is UTF-8 but for a stray byte on line {line}") from error
        page = _guess_page(content)
        return content.decode(page), page


def _guess_page(content: bytes) -> str:
    # Digits say nothing about a code page, so only the words that are not ASCII are weighed.
    separators = bytes.maketrans(b',;"', b"   ")
    words = {word for word in content[: 2**20].translate(separators).split() if not word.isascii()}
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
