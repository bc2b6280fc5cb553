"""Every message that names a flag must have a test that follows its advice.

`python tests/advice.py [FOLDER OR FILE IN THE PACKAGE ...]` lists the messages that have none.
"""

import ast
import logging
import re
import sys
from dataclasses import dataclass
from pathlib import Path

TESTS = Path(__file__).parent
PACKAGE = TESTS.parent / "src" / "cqp_deploy"
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*[a-z]")
_HELP = PACKAGE / "cli" / "flags.py"


def assert_mended(words, flags, before, after):
    """`before()` gives a message with `words` that names `flags`. `after()` does as it says.

    `words` and `flags` must be literals, and no other message in the source may have those words.
    Returns what `after()` returned, so that a test can check the answers too.
    """
    messages = _said(before)[1]
    found = [message for message in messages if words in message]
    assert found, f"'{words}' is in none of {messages}"
    assert set(flags.split()) <= set(FLAG.findall(" ".join(found))), found
    result, messages = _said(after)
    assert not isinstance(result, Exception), f"the advice leads to another refusal: {result}"
    assert not [message for message in messages if words in message]
    return result


def _said(call):
    """The result or the refusal; and its words, with all warnings, notes and log lines."""
    from cqp_deploy import CqpError

    logged, logger = [], logging.getLogger("cqp_deploy")
    handler = logging.Handler()
    handler.emit = lambda record: logged.append(record.getMessage())
    logger.addHandler(handler)
    try:
        result = call()
    except CqpError as error:
        return error, [str(error), *logged]
    finally:
        logger.removeHandler(handler)
    return result, [*_texts(result), *logged]


def _texts(value):
    """Of a result, a data set, a network's history, a command's output or plain text."""
    if isinstance(value, str):
        return [value]
    if isinstance(value, list | tuple):
        return [text for each in value for text in _texts(each)]
    if hasattr(value, "exit_code") and hasattr(value, "output"):
        return [" ".join(value.output.split())]
    fields = ("text", "notes", "doubts", "warnings", "violations", "history", "losses", "remedy")
    return [text for name in fields for text in _texts(getattr(value, name, None) or ())]


@dataclass(frozen=True)
class Message:
    place: str
    text: str

    @property
    def flags(self):
        return set(FLAG.findall(self.text))


def messages_with_flags():
    for path in sorted(set(PACKAGE.rglob("*.py")) - {_HELP}):
        tree = ast.parse(path.read_text("utf-8"))
        constants = {
            node.targets[0].id: node.value
            for node in tree.body
            if isinstance(node, ast.Assign)
            and isinstance(node.targets[0], ast.Name)
            and isinstance(node.value, ast.Constant | ast.JoinedStr)
        }
        found = list(_message_nodes(tree))
        names = {x.id for node in found for x in ast.walk(node) if isinstance(x, ast.Name)}
        shared = [value for name, value in constants.items() if name in names]
        for node in found:
            text = _text(node, constants)
            # A flag with no sentence around it is an argument of a command, and no advice.
            if FLAG.search(text) and len(text.split()) > 2 and not any(node is x for x in shared):
                yield Message(f"{path.relative_to(PACKAGE)}:{node.lineno}", text)


def _message_nodes(node):
    """An error with its cause and its remedy is one message, and so is any other text."""
    called = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
    is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    if is_docstring or called.endswith(("add_argument", "Option", "Typer")):
        return
    is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)
    if called.endswith("Error") or is_sum or isinstance(node, ast.Constant | ast.JoinedStr):
        yield node
        return
    for child in ast.iter_child_nodes(node):
        yield from _message_nodes(child)


def _text(node, constants):
    if isinstance(node, ast.Constant):
        return node.value if isinstance(node.value, str) else ""
    if isinstance(node, ast.Name):
        return _text(constants[node.id], constants) if node.id in constants else "…"
    children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    parts = [_text(child, constants) for child in children]
    return (" " if isinstance(node, ast.Call | ast.IfExp) else "").join(parts)


def followed():
    """The words and the flags of each `assert_mended` in the tests."""
    for path in TESTS.rglob("test_*.py"):
        for call in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(call, ast.Call) and getattr(call.func, "id", "") == "assert_mended":
                words, flags = map(ast.literal_eval, call.args[:2])
                yield words, set(flags.split())


def unfollowed():
    """Each message with the flags that no test follows. Words that fit several messages cover none."""
    messages, covered = list(messages_with_flags()), {}
    for words, flags in followed():
        if len(texts := {each.text for each in messages if words in each.text}) == 1:
            covered.setdefault(texts.pop(), set()).update(flags)
    return [(m, left) for m in messages if (left := m.flags - covered.get(m.text, set()))]


if __name__ == "__main__":
    for message, flags in unfollowed():
        if message.place.startswith(tuple(sys.argv[1:]) or ""):
            print(f"{message.place}  {' '.join(sorted(flags))}\n    {message.text.strip()}")
