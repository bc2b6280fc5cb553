"""A table's cells as numbers, however they are spelt."""

import re
from collections import Counter
from collections.abc import Iterable

_GROUPING = str.maketrans({"−": "-", " ": "", "\u00a0": "", "\u202f": "", "'": "", "’": ""})
_GROUPED = r"\d{{1,3}}(?:[{group} \u00a0\u202f'’]\d{{3}})+"
_NUMBER = r"[-+−]?(?:(?:\d+|" + _GROUPED + r")(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?"
_PATTERNS = {
    ".": re.compile(_NUMBER.format(point=".", group=",")),
    ",": re.compile(_NUMBER.format(point=",", group=".")),
}
_LEADING_ZERO = re.compile(r"[-+−]?0[.,]")
_GAPS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-"}


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def is_gap(cell: str) -> bool:
    return cell.lower() in _GAPS


def to_number(cell: str, mark: str) -> float | None:
    if not _PATTERNS[mark].fullmatch(cell):
        return {"true": 1.0, "false": 0.0}.get(cell.lower())
    plain = cell.translate(_GROUPING)
    return float(
        plain.replace(",", "") if mark == "." else plain.replace(".", "").replace(",", ".")
    )


def as_whole(cell: str) -> str:
    """'3.0', '3,0' and '3e0' as '3'; anything else as it is."""
    value = to_number(cell.replace(",", "."), ".") if is_number(cell) else None
    return str(int(value)) if value is not None and value.is_integer() else cell


def clearest_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of those cells that can be read in only one way."""
    votes: Counter[str] = Counter()
    for cell in set(cells):
        marks = [mark for mark in _PATTERNS if mark in cell]
        readings = [mark for mark in _PATTERNS if marks and _PATTERNS[mark].fullmatch(cell)]
        if len(readings) == 1 or (readings and _LEADING_ZERO.match(cell)):
            votes[readings[0] if len(readings) == 1 else marks[0]] += 1
    return max(_PATTERNS, key=votes.__getitem__) if votes else None
