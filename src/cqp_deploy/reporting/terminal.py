"""Set sections in the terminal. Everything goes in as `Text`, so no name is read as markup."""

from rich import box
from rich.console import Console, RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from cqp_deploy.reporting.document import Fact, Grid, Section
from cqp_deploy.support.text import printable

_STYLES = {True: "green", False: "bold red", None: ""}


def show(sections: list[Section], console: Console) -> None:
    with console.capture() as captured:
        for number, section in enumerate(sections):
            if section.title:
                console.print(_text("\n" * bool(number) + section.title, "bold"))
            elif number:
                console.print()
            for position, part in enumerate(section.parts):
                gap = int(position > 0 and not isinstance(part, str))
                console.print(
                    Padding(_renderable(part), (gap, 0, 0, 2 * bool(section.title)), expand=False)
                )
    console.file.write("".join(f"{line.rstrip()}\n" for line in captured.get().splitlines()))


def _text(content: str, style: str = "") -> Text:
    return Text(printable(content), style=style, overflow="fold")


def _renderable(part: str | Grid | list[Fact] | tuple[str, ...]) -> RenderableType:
    if isinstance(part, str):
        return _text(part)
    if isinstance(part, Grid):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for number, title in enumerate(part.columns):
            table.add_column(
                _text(title), justify="left" if number < part.labels else "right", overflow="fold"
            )
        for row in part.rows:
            table.add_row(*map(_text, row))
        return table
    table = Table.grid(padding=(0, 2 if isinstance(part, list) else 1))
    table.add_column(no_wrap=True)
    table.add_column(overflow="fold")
    for item in part:
        if isinstance(item, str):
            table.add_row("-", _text(item))
        else:
            table.add_row(_text(item.name, "dim"), _text(item.text, _STYLES[item.good]))
    return table
