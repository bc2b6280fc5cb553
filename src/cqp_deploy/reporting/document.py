"""A result as headings, sentences and tables of plain text, for the terminal or the page to set."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, get_args

from cqp_deploy.support.text import spreadsheet_cell

Detail = Literal["quiet", "usual", "verbose"]

_PREFIXES = {-4: "p", -3: "n", -2: "µ", -1: "m", 0: ""}


@dataclass(frozen=True)
class Grid:
    """The first `labels` columns are text, and the rest are numbers."""

    columns: list[str]
    rows: list[list[str]]
    labels: int = 1

    @classmethod
    def of(cls, rows: Sequence[Mapping[str, str]], labels: int = 1) -> "Grid":
        """Each row has its cells under the titles of their columns."""
        return cls(list(rows[0]) if rows else [], [list(row.values()) for row in rows], labels)


@dataclass(frozen=True)
class Fact:
    name: str
    text: str
    good: bool | None = None

    @classmethod
    def each_of(cls, texts: Mapping[str, str]) -> list["Fact"]:
        return [cls(name, text) for name, text in texts.items()]


@dataclass(frozen=True)
class Section:
    """`parts` are sentences, tables, facts, and tuples of list items. Without any, it is not shown."""

    title: str
    parts: list[str | Grid | list[Fact] | tuple[str, ...]] = field(default_factory=list)
    shown_from: Detail = "quiet"

    def only_from(self, detail: Detail) -> "Section":
        return replace(self, shown_from=detail)


def at_detail(sections: Iterable[Section], detail: Detail) -> list[Section]:
    rank = get_args(Detail).index
    return [s for s in sections if s.parts and rank(s.shown_from) <= rank(detail)]


def percent(share: float | None, decimals: int = 2) -> str:
    return "–" if share is None else f"{share:.{decimals}%}"


def count(number: float | None) -> str:
    if number is None:
        return "–"
    return f"{number:,.0f}" if abs(number) >= 100 or float(number).is_integer() else f"{number:.3g}"


def quantity(value: float | None, unit: str) -> str:
    """Three figures, with an SI prefix."""
    if not value:
        return "–" if value is None else f"0 {unit}"
    value = float(f"{value:.3g}")
    thousands = max(-4, min(0, math.floor(math.log10(abs(value)) / 3)))
    return f"{value / 1000**thousands:.3g} {_PREFIXES[thousands]}{unit}"


def times(factor: float | None) -> str:
    return "–" if factor is None else f"{factor:.1f}×" if factor >= 10 else f"{factor:.2f}×"


def plural(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def span(*ends: str) -> str:
    """Such as "2 nJ to 5 nJ", or "2 nJ" if both ends read the same."""
    return " to ".join(dict.fromkeys(ends))


def csv_text(rows: Sequence[Mapping[str, object]]) -> str:
    content = io.StringIO()
    columns = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.DictWriter(content, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: spreadsheet_cell(value) for key, value in row.items()} for row in rows)
    return content.getvalue()
