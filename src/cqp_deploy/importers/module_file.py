"""--module FILE.py:NAME: the one place where a user's code is run from a file, because they named it."""

import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import nn

from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_TEXT_BYTES, check_file

_NAME = "cqp_deploy_user_module"  # not __main__, so that a script's training does not start


def build_module(named: str) -> nn.Module:
    file, _, name = named.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(f"--module is '{named}'.", "Give FILE.py:NAME, as in my_model.py:Net.")
    path = Path(file).expanduser()
    check_file(path, MAX_TEXT_BYTES, "module file")
    with _running(path, "Make it importable, with training under `if __name__ == '__main__':`."):
        spec: Any = importlib.util.spec_from_file_location(_NAME, path)
        sys.modules[_NAME] = loaded = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(loaded)
    if not hasattr(loaded, name):
        own = [k for k, v in vars(loaded).items() if getattr(v, "__module__", None) == _NAME]
        raise InputError(
            f"{path} has no '{name}'.", f"It defines {', '.join(own[:20]) or 'nothing'}."
        )
    built = getattr(loaded, name)
    if not isinstance(built, nn.Module):
        with _running(path, f"Name a class or a function that needs no arguments, unlike {name}."):
            built = built()
    if not isinstance(built, nn.Module):
        raise InputError(
            f"'{name}' in {path} gives a {type(built).__name__}.",
            "Make it return a torch.nn.Module.",
        )
    return built


@contextmanager
def _running(path: Path, remedy: str) -> Iterator[None]:
    """The file's neighbours can be imported, and it sees none of our command line."""
    folder, arguments, sys.argv = str(path.resolve().parent), sys.argv, [str(path)]
    sys.path.insert(0, folder)
    try:
        yield
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(
            f"Running {path} raised {type(error).__name__}: {error}.", remedy
        ) from error
    finally:
        sys.argv = arguments
        sys.path.remove(folder)
