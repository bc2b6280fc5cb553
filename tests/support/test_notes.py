import ast
import pickle
from pathlib import Path
from string import Formatter

import cqp_deploy
from cqp_deploy.reporting.wording import PARTS, WORDS
from cqp_deploy.support.notes import Note
from cqp_deploy.support.record import Record


def notes_made():
    """The kind and the names of the facts, for each `Note(...)` in the source."""
    for path in Path(cqp_deploy.__file__).parent.rglob("*.py"):
        for call in ast.walk(ast.parse(path.read_text())):
            if isinstance(call, ast.Call) and getattr(call.func, "id", "") == "Note":
                first = call.args[0]
                kinds = (first.body, first.orelse) if isinstance(first, ast.IfExp) else (first,)
                yield from ((kind.value, {fact.arg for fact in call.keywords}) for kind in kinds)


def test_every_note_has_words_for_its_facts_and_no_words_are_unused():
    made = list(notes_made())
    for kind, facts in made:
        fields = [field for _, field, _, _ in Formatter().parse(WORDS[kind]) if field]
        assert {field.split(".")[0].split("[")[0] for field in fields} <= facts, kind
    assert {kind for kind, _ in made} == set(WORDS)
    assert len(WORDS) == sum(map(len, PARTS))


def test_a_note_is_stored_as_its_sentence_and_users_text_stays_text():
    class Holder(Record):
        notes: tuple[Note, ...]

    note = Note("stored", text="{0.__class__} {text}")
    held = Holder(notes=(note,))
    assert held.notes[0] is note
    assert held.model_dump_json() == '{"notes":["{0.__class__} {text}"]}'
    (read,) = Holder.model_validate_json(held.model_dump_json()).notes
    copied = pickle.loads(pickle.dumps(read))
    assert (copied, copied.kind, copied.facts) == (note, "stored", note.facts)
