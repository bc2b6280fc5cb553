"""The kinds of connection are the business of the IR and the back ends alone."""

import ast
from pathlib import Path

import cqp_deploy

SOURCE = Path(cqp_deploy.__file__).parent
KINDS = {"Dense", "Conv", "OneToOne", "Pooled"}


def asks_for_a_kind(node):
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("isinstance", "type"):
        return any(
            getattr(part, "id", "") in KINDS or ast.unparse(part).endswith("pattern")
            for part in ast.walk(node)
        )
    return isinstance(node, ast.Attribute) and ast.unparse(node).endswith(
        ("pattern.kind", "pattern.inner")
    )


def test_only_the_ir_and_the_back_ends_ask_what_kind_a_connection_is():
    asking = {
        path.relative_to(SOURCE).parts[0]
        for path in SOURCE.rglob("*.py")
        if any(map(asks_for_a_kind, ast.walk(ast.parse(path.read_text()))))
    }
    assert asking == {"ir", "backends"}
