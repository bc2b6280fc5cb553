"""A result as headings, sentences and tables of plain text, for the terminal or the page to set."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal, get_args

Detail = Literal["quiet", "usual", "verbose"]

_PREFIXES = {-4: "p", -3: "n", -2: "µ", -1: "m", 0: ""}


@dataclass(frozen=True)
class Grid:
    """The first `labels` columns are text, and the rest are numbers."""

    columns: list[str]
    rows: list[list[str]]
    labels: int = 1


@dataclass(frozen=True)
class Fact:
    name: str
    text: str
    good: bool | None = None


@dataclass(frozen=True)
class Section:
    title: str
    parts: list[str | Grid | list[Fact] | tuple[str, ...]] = field(default_factory=list)
    """Sentences, tables, facts, and tuples of list items."""
    shown_from: Detail = "quiet"

    def only_from(self, detail: Detail) -> "Section":
        return replace(self, shown_from=detail)


def at_detail(sections: Iterable[Section], detail: Detail) -> list[Section]:
    order = get_args(Detail)
    return [s for s in sections if order.index(s.shown_from) <= order.index(detail)]


def notes_section(notes: Iterable[str]) -> list[Section]:
    items = tuple(notes)
    return [Section("Assumed or changed", [items], "usual")] if items else []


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
