"""Every reader must account for all that it was given. What it leaves over stands in the verdict.

The code that calls a reader hands it a `Ledger`, and asks for `warnings` afterwards. So a part that
no reader has heard of cannot be dropped in silence.
"""

from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any

from cqp_deploy.support.notes import Note

_MOST_NAMED = 6


class Ledger(dict[str, Any]):
    """The parts of a source by name: its tensors, fields, arrays, files or items.

    `ledger[name]` and `get` take a part. `in`, `items`, `values` and `peek` only look at it.
    A part that is a ledger itself accounts for its own parts.
    """

    def __init__(self, parts: Mapping[str, Any] | None = None) -> None:
        super().__init__(parts or {})
        self._taken: set[str] = set()
        self._dismissed: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self._taken.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401 (this is `get`)

    def peek(self, name: str) -> Any:
        return super().get(name)

    def dismiss(self, *patterns: str) -> None:
        """For parts that cannot change an answer, such as an optimiser's state. `*` is any text."""
        self._dismissed |= {
            name for name in self for each in patterns if name == each or fnmatchcase(name, each)
        }

    def unused(self) -> Iterator[str]:
        for name, part in self.items():
            if name in self._dismissed:
                continue
            if isinstance(part, Ledger) and name in self._taken:
                yield from (f"{name}/{inner}" for inner in part.unused())
            elif name not in self._taken:
                yield name

    def warnings(self, source: str, parts: str, remedy: str) -> list[Note]:
        """One, if anything is unused. `parts` says what they are, as in "tensors" or "fields"."""
        if not (names := list(self.unused())):
            return []
        more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
        named = names[:_MOST_NAMED]
        return [Note("unused", source=source, parts=parts, names=named, more=more, remedy=remedy)]
