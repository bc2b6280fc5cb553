"""What a model file holds beside its network. Only a record of how it was made may go unsaid."""

import re

from cqp_deploy.support.ledger import Ledger
from cqp_deploy.support.notes import Note

_RECORDS = re.compile(
    r"authors?|names?|title|description|comments?|notes?|version|date|created|creator|timestamp"
    r"|licen[cs]e|framework|exporter|producer|dataset|url|doi|commit|epochs?|iter(ation)?s?|seed"
    r"|acc\d*|accs|accuracy|accuracies|loss|losses|scores?|metrics?|top\d|f1|auc|mse|rmse|mae|r2"
    r"|hist|history|logs?|curves?|confusion|results?|errors?|preds?|predictions|targets"
    r"|opt|optim|optimi[sz]ers?|sched|schedulers?|lr|amp|rng|random|loops|callbacks|criterion"
    r"|labels|classes"
)
_PARAMETERS = re.compile(
    r"(weights?|bias|scale|gain|tau|thr|thresh|threshold|mask|proj|projection|matrix|delay|reset"
    r"|alpha|beta|exp|offset|w|init)\d*"
)


def is_record(name: str) -> bool:
    """Whether a name is that of a description, a score or the state of the training."""
    words = re.findall(r"[a-z]+\d*", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower())
    is_named_so = name in ("best", "step", "global_step") or any(map(_RECORDS.fullmatch, words))
    return is_named_so and not any(map(_PARAMETERS.fullmatch, words))


def leftovers(ledger: Ledger, source: str, parts: str) -> list[Note]:
    """The warning for all that was not used, and is no record."""
    names = (name for name in ledger.unused() if not is_record(re.split(r"[/.]", name)[-1]))
    left = Ledger(dict.fromkeys(names))
    return left.warnings(source, parts, Note("may_change_answers"))
