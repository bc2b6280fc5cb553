"""Scores, fidelity and warnings, as lines of a verdict."""

from collections.abc import Sequence

from cqp_deploy.reporting.document import Fact, Section, notes_section, percent, plural
from cqp_deploy.review.findings import Concern, Fidelity
from cqp_deploy.review.rounding import UnderChipRule
from cqp_deploy.simulation.scoring import Scored, score_text

_FEW_ANSWERS_CHANGE = 0.98


def scores_text(scored: Scored) -> str:
    if scored.r2 is None:
        return percent(scored.accuracy)
    return f"{score_text(scored.r2, True)}, RMSE {scored.rmse:.3g}"


def score_title(scored: Scored) -> str:
    return "Test accuracy" if scored.r2 is None else "Test score"


def fidelity_fact(found: Fidelity, warnings: Sequence[Concern]) -> Fact:
    if found.agreement is None:
        return Fact(
            "Fidelity",
            "nothing was compared with your model, since a file cannot be run: --module can run it",
        )
    text = f"{found.agreement:.1%} of decisions equal the original's"
    if found.regression:
        text = f"R² {found.agreement:.3f} against the original's values"
    if found.original is not None and found.ours is not None:
        theirs, ours = (score_text(s, found.regression) for s in (found.original, found.ours))
        text += f"; it scores {theirs}, and the bundle {ours}"
    failed = any(warning.fails for warning in warnings)
    return Fact("Fidelity", text, False if failed else None if warnings else True)


def rounding_facts(
    proof: bool | None, on_chip: UnderChipRule | None, in_lava: Scored
) -> list[Fact]:
    if on_chip is None:
        text = "rounding-proof: no product is rounded, so Lava's rule and the chips' give the same sums"
        return [Fact("Rounding", text, True)] if proof else []
    chip = {"loihi1": "Loihi 1", "loihi2": "Loihi 2"}[on_chip.rule]
    text = f"NOT rounding-proof: {chip} rounds each synapse, and Lava each sum. Under the chip's rule, "
    if on_chip.r2 is None:
        text += f"our integer model keeps {on_chip.agreement:.1%} of the answers"
    else:
        text += f"our integer model's values have R² {on_chip.agreement:.3f} against Lava's"
    if on_chip.score is not None:
        text += f"; it scores {scores_text(on_chip)}, against {scores_text(in_lava)} under Lava's"
    return [Fact("Rounding", text, False if on_chip.agreement < _FEW_ANSWERS_CHANGE else None)]


def warning_facts(warnings: Sequence[Concern]) -> list[Fact]:
    return [Fact("Failed" if w.fails else "Warning", w.text, False) for w in warnings]


def other_notes(notes: Sequence[str], warnings: Sequence[Concern]) -> list[Section]:
    shown = {warning.text for warning in warnings}
    return notes_section(note for note in notes if note not in shown)


def result_fact(passed: bool, warnings: Sequence[Concern]) -> Fact:
    if not passed:
        return Fact("Result", "FAILED", False)
    if warnings:
        return Fact("Result", f"passed, with {plural(len(warnings), 'warning')}")
    return Fact("Result", "passed", True)
