"""`--help` in titled panels. Typer's own are boxes, which leave a flag's text a narrow column."""

from collections.abc import Iterable
from typing import Any

from typer.core import TyperCommand, TyperGroup

from cqp_deploy.cli.flags import PANELS

_COMMANDS = {
    "Deploy a network": ("run", "optimize"),
    "Take one stage at a time": ("train", "prune", "check", "export", "verify"),
    "Examine and use the result": ("predict", "evaluate", "explain", "energy", "inspect", "report"),
    "Compare pruning methods": ("sweep", "reproduce"),
    "Set up": ("doctor", "profiles"),
}


class Command(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        rows: dict[str, list[Any]] = {title: [] for title in PANELS}
        for flag in self.get_params(ctx):
            title = getattr(flag, "rich_help_panel", None) or "Output"  # --help has none
            rows[title].append(flag.get_help_record(ctx))
        for title, panel in rows.items():
            _write(formatter, title, panel)


class Program(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for title, names in _COMMANDS.items():
            summaries = (self.commands[name].get_short_help_str(limit=200) for name in names)
            _write(formatter, title, zip(names, summaries, strict=True))


def _write(formatter: Any, title: str, rows: Iterable[tuple[str, str]]) -> None:
    if listed := list(rows):
        with formatter.section(title):
            formatter.write_dl(listed)
