"""--module FILE.py:NAME: the one place where a user's code is run from a file, because they named it."""

import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import nn

from cqp_deploy.importers.parts import State
from cqp_deploy.importers.state_dict import find_state, without_prefixes
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_TEXT_BYTES, check_file
from cqp_deploy.support.notes import Note

_NAME = "cqp_deploy_user_module"  # not __main__, so that a script's training does not start
_STATES = ("mem", "syn", "spk", "v_mem", "i_syn", "reset_delay")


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


def load_weights(module: nn.Module, checkpoint: Any, notes: list[Note]) -> None:
    """Into the module, or into the part of it that they are for, as in Sinabs' conversions."""
    saved = {k: v for k, v in find_state(checkpoint, notes).items() if not _is_state(k)}
    problems = []
    for state in without_prefixes(saved):
        for part in module.modules():
            if problem := _misfit(part, state):
                problems.append(problem)
                continue
            missing, _ = part.load_state_dict(state, strict=False)
            if own := [key for key in missing if not _is_state(key)]:
                notes.append(Note("weights_lacking", keys=_listed(own)))
            return
    raise InputError(
        f"The weights do not fit the module: {problems[0]}.",
        "Name the class that they were saved from, or a function that builds it with their sizes.",
    )


def _is_state(key: str) -> bool:
    return key.rpartition(".")[2] in _STATES


def _misfit(part: nn.Module, state: State) -> str | None:
    own = part.state_dict()
    if unknown := [key for key in state if key not in own]:
        return f"it has no {_listed(unknown)}"
    trained = (name for name, values in part.named_parameters() if values.requires_grad)
    needed = (*trained, *(key for key in own if key.endswith("running_mean")))
    if missing := [key for key in needed if key not in state]:
        return f"the file lacks {_listed(missing)}"
    for key, values in state.items():
        if values.shape != own[key].shape and not values.numel() == own[key].numel() == 1:
            return f"'{key}' is {tuple(values.shape)} in the file, and {tuple(own[key].shape)} in the module"
        state[key] = values.reshape(own[key].shape)
    return None


def _listed(keys: list[str]) -> str:
    return ", ".join(f"'{key}'" for key in keys[:3]) + (" and more" if keys[3:] else "")
