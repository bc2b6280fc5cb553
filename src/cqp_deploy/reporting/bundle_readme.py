"""What a bundle's README says of its network, for someone who has only that folder."""

from collections.abc import Sequence

import numpy as np

from cqp_deploy.backends.backend import PlacedNetwork
from cqp_deploy.data.dataset import Dataset
from cqp_deploy.hardware.costs.meter import Meter
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.input_coding import InputCoding
from cqp_deploy.ir.topology import Topology
from cqp_deploy.reporting.document import plural
from cqp_deploy.reporting.facts import energy_range, scores_text
from cqp_deploy.simulation.scoring import Scored, metrics_of, recordings
from cqp_deploy.simulation.workload import affordable
from cqp_deploy.support.text import printable

_SCORED_SAMPLES, _PRICED_SAMPLES = 1000, 32
_PASSES_OF_PRICING = 4
_MOST_NAMES, _LONGEST_NAME = 100, 80


def measured(placed: PlacedNetwork, data: Dataset) -> dict[str, str]:
    """On validation samples, since test data leaves no trace in a bundle."""
    if data.is_random:
        return {"Score and energy": "unknown, since it was exported without data"}
    chip, target, found = placed.chip, placed.placement.target, {}
    scored = data.validation.spread(_SCORED_SAMPLES)
    priced = data.validation.spread(affordable(chip, _PRICED_SAMPLES, _PASSES_OF_PRICING))
    if (scores := Scored(**metrics_of(chip, scored))).score is not None:
        found["Accuracy" if scores.r2 is None else "Score"] = (
            f"{scores_text(scores)} on {plural(len(scored), 'validation sample')}. "
            "They may have guided its training and export, so new data may score lower"
        )
    meter = Meter(Topology.of(chip), target, placed.placement.sparse)
    for recording in recordings(chip, priced):
        meter.add(recording)
    cost, each = meter.cost(), plural(chip.frames, "frame") if chip.stream else "an inference"
    found["Dynamic energy"] = (
        f"{energy_range(cost, 'dynamic')} for {each} on {_as_text(target.name)}. It is estimated from "
        f"the operations on {plural(len(priced), 'validation sample')}, at {cost.basis} costs"
    )
    return found


def about_network(chip: ChipNetwork, figures: dict[str, str]) -> str:
    history, readout = chip.history, chip.readout
    kind = "regression's values" if readout.regression else "scores"
    facts = {
        "Input": _input(chip),
        "Columns": _listed(history.input_names),
        "Scaling": _scaling(chip.coding),
        "Output": f"{readout.description}, as the {kind} of {plural(chip.outputs, 'output')}",
        "Classes, from number 0 on": "" if readout.regression else _listed(history.class_names),
        "Neurons in each layer": ", ".join(f"{layer.size:,}" for layer in chip.layers),
        "Time": "it is a stream, and answers every frame"
        if chip.stream
        else plural(chip.steps, "step"),
    }
    return "".join(f"- **{name}:** {text}.\n" for name, text in (facts | figures).items() if text)


def _input(chip: ChipNetwork) -> str:
    coding, history = chip.coding, chip.history
    values = f"{' × '.join(map(str, coding.sample_shape))} values"
    if len(coding.kept) < coding.features:
        values += f", of which it reads {len(coding.kept):,}"
    if coding.encoding != "spikes":
        return f"a sample of {values}"
    frames = history.data_steps or chip.frames
    text = f"{'any number of frames' if chip.stream else plural(frames, 'frame')} of {values}"
    if not chip.stream and frames > chip.frames:
        text += f". It reads the first {plural(chip.frames, 'frame')}"
    if history.binning:
        text += ". It was made for recordings that cqp-deploy had cut into such frames"
    return text


def _scaling(coding: InputCoding) -> str:
    offsets, gains = np.unique(coding.offset), np.unique(coding.gain)
    formula = "x" if not offsets.any() else f"(x − {offsets[0]:.6g})".replace("− -", "+ ")
    formula += f" · {gains[0]:.6g}" if gains[0] != 1 else ""
    if max(len(offsets), len(gains)) > 1:
        formula = "(x − offset) · gain, with its own offset and gain"
    text = f"the network turns each value x of the data into {formula}"
    text = "the network takes each value as the data has it" if formula == "x" else text
    if coding.limits:
        text += (
            f", and clips that to the range from {coding.limits[0]:.6g} to {coding.limits[1]:.6g}"
        )
    return text


def _listed(names: Sequence[str]) -> str:
    more = f", and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(map(_as_text, names[:_MOST_NAMES])) + more


def _as_text(name: str) -> str:
    """In a code span, a user's name can be no link, image or HTML."""
    shown = name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}…"
    shown = printable(shown).replace("\n", "\\n").replace("`", "\\x60")
    return f"`{shown or ' '}`"
