"""The whole flow: open the sources, run the stages, write the output folder."""

from contextvars import ContextVar

# What the user typed, for the report. It is None in Python.
command_line: ContextVar[str | None] = ContextVar("command_line", default=None)
