"""Which of a table's columns is the label, which are inputs, and which only say when or whose a row is."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise

from cqp_deploy.data.arrays import words_of
from cqp_deploy.data.contents import Hints
from cqp_deploy.data.table_categories import (
    category_values,
    column_titles,
    doubt_about_text,
    input_names,
    is_text,
    spelt_alike,
    tells_the_label,
)
from cqp_deploy.data.table_text import (
    LABEL_TITLES,
    TextTable,
    as_whole,
    is_gap,
    is_number,
    to_number,
)
from cqp_deploy.ir.history import Category
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.ledger import Ledger
from cqp_deploy.support.notes import Note

_CHOOSE_LABEL = "Name the label column with --label-column (a title, a number from 1, or 'none')."
_TIMES = {"time", "timestamp", "timestep", "date", "datetime"}
_MAYBE_TIMES = {"t", "ts", "step", "frame", "tick", "sample"}
_SERIES = {"trial", "sequence", "seq", "series", "recording", "episode"}
_INDICES = {"index", "idx"}
_PEOPLE = {"subject", "participant", "patient", "user"}
_IDS = {*_SERIES, *_INDICES, *_PEOPLE, "row", "unnamed", "session"}
_FILLER_WORDS = {
    *("s", "ms", "us", "ns", "sec", "seconds", "stamp", "utc", "unix", "elapsed"),
    *("no", "nr", "num", "number"),
}
_LONG_RUN = 30


@dataclass(frozen=True)
class ColumnRoles:
    """`numbers` and `categories` are the inputs, which `names` names one by one.

    `ids` may group the rows into series, which `time` puts in order.
    """

    numbers: list[int]
    categories: dict[int, Category]
    names: tuple[str, ...]
    label: int | None
    ids: list[int]
    time: int | None

    @property
    def width(self) -> int:
        return len(self.numbers) + sum(len(each.values) for each in self.categories.values())


def choose_columns(
    table: TextTable, hints: Hints, notes: list[Note], doubts: list[Note]
) -> ColumnRoles:
    """A column that gets no role is reported."""
    every, name = range(len(table.places)), table.column_name
    columns = Ledger({name(column): column for column in every})
    hints = replace(hints, input_names=column_titles(hints.input_names, hints.categories))
    if hints.features and hints.categories:  # from here on, it counts columns
        spare = sum(len(each.values) - 1 for each in hints.categories)
        hints = replace(hints, features=hints.features - spare)
    known = {title.casefold() for title in hints.input_names}
    chosen = _chosen_label(table, hints)
    free = [c for c in every if c != chosen and table.title(c).casefold() not in known]
    ids = [column for column in free if _is_id(table, column)]
    times = [column for column in free if column not in ids and _is_time(table, column)]
    others = [column for column in every if column not in (*ids, *times)]
    label = chosen if hints.label_column else _likely_label(table, others, ids, hints, notes)
    texts = [c for c in others if c != label and c in free and is_text(table, c)]
    numbers = [column for column in others if column not in (label, *texts)]
    aside = [column for column in (*ids, *times) if column != label]
    # A foreign model that has just so many inputs takes them.
    if not (known or hints.categories) and aside and len(numbers) + len(aside) == hints.features:
        numbers, ids, times, aside = sorted(numbers + aside), [], [], []
    if known and (titles := _titles(table, numbers)):
        numbers, categories = _by_title(table, titles, hints)
    elif hints.categories:
        numbers, categories = _by_place(table, numbers, texts, hints)
    else:
        categories = _new_categories(table, numbers, texts, label, hints, notes, doubts)
    if not (inputs := [*numbers, *categories]):
        raise InputError(f"{table.name} has no input columns.", "Give one sample a row.")
    for column in (column for column in texts if column not in inputs):
        notes.append(Note("text_column", file=table.file, column=name(column)))
        doubts += [] if known else doubt_about_text(table, column)
    notes += [Note("time_or_id_column", file=table.file, column=name(c)) for c in aside]
    for column in (*inputs, *texts, *aside, *(() if label is None else (label,))):
        columns.get(name(column))
    unused = columns.warnings(
        table.file, "columns", "The model was made without them: remove them."
    )
    # Beside the inputs to answer, there is often a label that nothing marks as one.
    (notes if hints.purpose == "predicting" else doubts).extend(unused)
    if hints.purpose != "predicting":
        rising = [
            c for c in numbers if _is_id(table, c) or _is_time(table, c) or _only_rises(table, c)
        ]
        doubts += [] if label is None else _if_one_hot(table, label, numbers)
        doubts += [Note("rising_input", file=table.file, column=name(c)) for c in rising[:3]]
    titled = input_names([table.title(c) for c in numbers], list(categories.values()))
    return ColumnRoles(
        numbers,
        categories,
        titled if _titles(table, inputs) else (),
        None if hints.purpose == "predicting" and not ids else label,
        _series_ids(table, [column for column in ids if column != label], bool(times), hints),
        times[0] if times else None,
    )


def _if_one_hot(table: TextTable, label: int, numbers: list[int]) -> list[Note]:
    """As pandas' get_dummies writes a label: label_0, label_1 and label_2, with one 1 in each row."""
    stem = words_of(table.title(label).rstrip("0123456789"))[:1]
    others = [
        c for c in numbers if stem and words_of(table.title(c).rstrip("0123456789"))[:1] == stem
    ]
    rows = zip(*(_values(table, column) for column in (label, *others)), strict=True)
    if not others or any(sorted(row) != [0] * len(others) + [1] for row in rows):
        return []
    titles = [table.title(column) for column in others[:6]]
    return [
        Note("label_is_one_hot", file=table.file, column=table.column_name(label), others=titles)
    ]


def _titles(table: TextTable, columns: list[int]) -> dict[str, int]:
    """Empty unless each has one of its own."""
    titles = {table.title(column).casefold(): column for column in columns}
    return titles if table.header is not None and len(titles) == len(columns) else {}


def _new_categories(
    table: TextTable,
    numbers: list[int],
    texts: list[int],
    label: int | None,
    hints: Hints,
    notes: list[Note],
    doubts: list[Note],
) -> dict[int, Category]:
    """A model that takes just the numbers was made without categories."""
    if hints.input_names or len(numbers) == hints.features:
        return {}
    found = {column: values for column in texts if (values := category_values(table, column))}
    for column in [c for c in found if label is not None and tells_the_label(table, c, label)]:
        if set(words_of(table.title(column))).isdisjoint(LABEL_TITLES):
            doubts.append(
                Note("tells_the_label", file=table.file, column=table.column_name(column))
            )
        else:  # such as class_name, beside the class's number
            del found[column]
    for column, values in found.items():
        name = table.column_name(column)
        notes.append(Note("category_column", file=table.file, column=name, values=values))
        if alike := spelt_alike(values):
            doubts.append(Note("alike_categories", file=table.file, column=name, values=alike))
    if found and hints.features:
        doubts.append(Note("category_order", file=table.file))
    places = sorted([*numbers, *found])
    return {
        column: Category(title=table.title(column), place=places.index(column), values=values)
        for column, values in found.items()
    }


def _by_place(
    table: TextTable, numbers: list[int], texts: list[int], hints: Hints
) -> tuple[list[int], dict[int, Category]]:
    columns = sorted(numbers + texts)
    if len(columns) != hints.features:
        columns = sorted(numbers + [c for c in texts if category_values(table, c)])
    if any(each.place >= len(columns) for each in hints.categories):
        raise InputError(
            f"{table.name} has {len(columns)} input columns, fewer than the training data had.",
            "Give it the training data's columns, in the same order.",
        )
    categories = {columns[each.place]: each for each in hints.categories}
    return [column for column in columns if column not in categories], categories


def holds_text(table: TextTable, column: int) -> bool:
    cells = [cell for cell in table.sampled(column) if not is_gap(cell)]
    return 2 * sum(map(is_number, cells)) < len(cells)


def _series_ids(table: TextTable, ids: list[int], has_time: bool, hints: Hints) -> list[int]:
    is_named_so = any(_SERIES.intersection(words_of(table.title(column))) for column in ids)
    return ids if hints.encoding in (None, "spikes") and (has_time or is_named_so) else []


def _plain_words(table: TextTable, column: int) -> list[str]:
    return [word for word in words_of(table.title(column)) if word not in _FILLER_WORDS]


def _is_id(table: TextTable, column: int) -> bool:
    if table.header and not table.title(column):  # as pandas writes its index
        return len(set(table.sampled(column))) == len(table.sample)
    words = _plain_words(table, column)
    if len(words) == 1 and _is_one_of_many(table, column):
        return False
    if words[-1:] == ["id"] or words[:1] == ["id"] or (words and set(words) <= _IDS):
        return not any("." in as_whole(cell) and is_number(cell) for cell in table.sampled(column))
    return words == ["sample"] and not _is_time(table, column)


def _is_time(table: TextTable, column: int) -> bool:
    """By its title; or, where that could also be a measurement's, if it mostly rises too."""
    words = set(_plain_words(table, column))
    if not words or words - _TIMES - _MAYBE_TIMES - _INDICES or _is_one_of_many(table, column):
        return False
    if words & _TIMES:  # but 'lunch' and 'dinner' are categories
        return any(map(str.isdigit, "".join(table.sampled(column))))
    values = _values(table, column)
    is_on_a_grid = len(table.sample) < table.count and 2 * len(set(values)) < len(values)
    rises = sum(a < b for a, b in pairwise(values)) > 0.7 * len(values)
    has_series = any(_SERIES.intersection(words_of(title)) for title in table.header or ())
    return rises or (is_on_a_grid and "sample" not in words and has_series)


def _is_one_of_many(table: TextTable, column: int) -> bool:
    """t0, t1 and t2 are the steps of a sample, and row_1 and row_2 parts of one."""
    title = table.title(column)
    stem = title.rstrip("0123456789")
    stems = [other.rstrip("0123456789") for other in table.header or ()]
    return stem != title and stems.count(stem) > 1


def _only_rises(table: TextTable, column: int) -> bool:
    if len(table.sample) < _LONG_RUN or len(set(table.sampled(column))) < len(table.sample):
        return False
    return all(a < b for a, b in pairwise(_values(table, column)))


def _values(table: TextTable, column: int) -> list[float]:
    return [to_number(cell.replace(",", "."), ".") or 0.0 for cell in table.sampled(column)]


def _by_title(
    table: TextTable, columns: dict[str, int], hints: Hints
) -> tuple[list[int], dict[int, Category]]:
    """The columns in the order that the model, or the first table, has them."""
    if missing := [title for title in hints.input_names if title.casefold() not in columns]:
        raise InputError(
            f"{table.name} lacks the input column '{missing[0]}'.",
            "Give it the training data's column titles, in any order; or no header at all.",
        )
    found = [columns[title.casefold()] for title in hints.input_names]
    count = len(found) - len(hints.categories)
    return found[:count], dict(zip(found[count:], hints.categories, strict=True))


def _chosen_label(table: TextTable, hints: Hints) -> int | None:
    choice, titles = hints.label_column, [title.casefold() for title in table.header or ()]
    if choice is None:
        return None
    if choice.casefold() in titles:
        return titles.index(choice.casefold())
    inputs_are_known = hints.input_names or len(table.places) == hints.features
    if choice == "none" or (hints.purpose == "predicting" and inputs_are_known):
        return None
    if choice.isdecimal() and int(choice) - 1 in table.places:
        return table.places.index(int(choice) - 1)
    raise InputError(f"{table.name} has no column '{choice}'.", _CHOOSE_LABEL)


def _likely_label(
    table: TextTable, columns: list[int], ids: list[int], hints: Hints, notes: list[Note]
) -> int | None:
    titles = {table.title(column).casefold(): column for column in columns if table.header}
    if titles.keys().isdisjoint(LABEL_TITLES):  # class_id is a label, though it is called an ID
        titles |= {"".join(words_of(table.title(column))[:-1]): column for column in ids}
    known = {title.casefold() for title in hints.input_names}
    for title in LABEL_TITLES:
        if title in titles and title not in known:
            return titles[title]
    if known and table.header:
        columns = [column for column in columns if table.title(column).casefold() not in known]
        if hints.purpose == "predicting" or len(columns) == 1:
            return columns[0] if len(columns) == 1 else None
    elif len(columns) == hints.features and (
        hints.categories or not any(holds_text(table, c) for c in columns)
    ):
        return None
    elif hints.categories and len(columns) - 1 == hints.features:
        return _beside_categories(table, columns, hints)
    candidates = _candidates(table, columns, titles.get("y"), hints)
    # A trial's number looks like a class too, but its rows have a time.
    if not candidates and not any(_is_time(table, c) for c in range(len(table.places))):
        candidates = [column for column in ids if _holds_classes(table, column)]
    if len(candidates) > 1:
        raise _two_labels(table, candidates)
    if not candidates:
        notes.append(Note("no_label_column", file=table.file))
        return None
    notes.append(Note("label_column", file=table.file, column=table.column_name(candidates[0])))
    return candidates[0]


def _beside_categories(table: TextTable, columns: list[int], hints: Hints) -> int:
    """Without titles, the label is the column that leaves each category in its place."""

    def fit(label: int) -> int:
        inputs = [column for column in columns if column != label]
        own = {inputs[each.place]: each.values for each in hints.categories}
        are_numbers = sum(not is_text(table, c) for c in inputs if c not in own)
        return are_numbers + sum(not set(v).isdisjoint(table.sampled(c)) for c, v in own.items())

    fits = {column: fit(column) for column in columns}
    best = [column for column in columns if fits[column] == max(fits.values())]
    if len(best) > 1 and len(best := [c for c in best if _holds_classes(table, c)] or best) > 1:
        raise _two_labels(table, best)
    return best[0]


def _two_labels(table: TextTable, candidates: list[int]) -> InputError:
    named = " and ".join(table.column_name(column) for column in (candidates[0], candidates[-1]))
    return InputError(f"In {table.name}, {named} could each be the label.", _CHOOSE_LABEL)


def _candidates(table: TextTable, columns: list[int], y: int | None, hints: Hints) -> list[int]:
    texts = [column for column in columns if holds_text(table, column)]
    repeating = [c for c in texts if len(set(table.sampled(c))) <= max(20, len(table.sample) / 2)]
    numbered = [column for column in columns if _holds_classes(table, column)]
    at_ends = [column for column in numbered if column in (columns[0], columns[-1])]
    if not repeating:
        is_target = columns[-1:] == [y] and "x" not in map(str.casefold, table.header or ())
        return [y] if y is not None and (y in numbered or is_target) else at_ends or numbered
    is_settled = columns[-1] in repeating or len(columns) - len(texts) == hints.features
    return sorted(repeating + ([] if is_settled else at_ends))


def _holds_classes(table: TextTable, column: int) -> bool:
    """A short run of whole numbers from 0 or 1, none of which has nearly all the rows."""
    counts = Counter(cell for cell in table.sampled(column) if not is_gap(cell))
    if not 2 <= len(counts) <= min(1000, table.count / 2):
        return False
    values = set(map(as_whole, counts))
    span = len(values) * (1 if len(table.sample) == table.count else 2)  # a sample misses some
    runs = [{str(start + step) for step in range(span)} for start in (0, 1)]
    is_run = values == {"-1", "1"} or any(values <= run for run in runs)
    return is_run and max(counts.values()) < 0.9 * len(table.sample)
