"""What was assumed or changed on the way, as a kind and its facts. `reporting/wording` has the words."""

from string import Formatter
from typing import Any

from pydantic_core import core_schema

from cqp_deploy.reporting.wording import WORDS


class Note(str):
    """A note is also its sentence, since results, JSON and stored models promise plain text.

    Code that must know what happened asks for `kind` and `facts`, and never searches the sentence.
    """

    kind: str
    facts: dict[str, Any]

    def __new__(cls, kind: str, /, **facts: Any) -> "Note":
        note = super().__new__(cls, _Wording().format(WORDS[kind], **facts))
        note.kind, note.facts = kind, facts
        return note

    def __getnewargs_ex__(self) -> tuple[Any, ...]:
        return (self.kind,), self.facts

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> core_schema.CoreSchema:
        """A file holds the sentence alone."""
        stored = core_schema.no_info_after_validator_function(
            lambda text: Note("stored", text=text), core_schema.str_schema()
        )
        return core_schema.union_schema(
            [core_schema.is_instance_schema(cls), stored],
            mode="left_to_right",
            serialization=core_schema.to_string_ser_schema(when_used="always"),
        )


class _Wording(Formatter):
    """As `str.format`. `{facts:list}` joins a sequence with commas, and `{names:quoted}` quotes each too."""

    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec in ("list", "quoted"):
            return ", ".join(
                f"'{each}'" if format_spec == "quoted" else str(each) for each in value
            )
        return format(value, format_spec)
