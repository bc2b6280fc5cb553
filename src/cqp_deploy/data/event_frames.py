"""Event recordings, binned into steps as tonic's ToFrame bins them, with an account of what that loses."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.data.contents import Contents, Hints, Samples
from cqp_deploy.data.event_sensor import Reach, sensor_of
from cqp_deploy.data.event_times import UNITS, Events, checked, guessed_unit, in_microseconds
from cqp_deploy.data.findings import Findings
from cqp_deploy.data.folders import training_part
from cqp_deploy.ir.binning import Binning
from cqp_deploy.support import limits
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.ledger import Ledger
from cqp_deploy.support.notes import Note
from cqp_deploy.support.progress import track

Recordings = Sequence[Callable[[], Events]]
"""One split. They are read one at a time, since events take far more room than their bins."""
_USUAL_STEPS = 10
_EVENTS_KEPT = 2**22  # between the survey and the binning; later ones are read again
_HARMLESS_LOSS, _HARMLESS_REMAINDER = 0.1, 0.02
_USUAL_SPANS = (5e3, 60e6)  # in microseconds
_LATE_ONSET, _MANY_LATE = 0.05, 0.1
_CROWDED, _FEWEST_TO_CROWD = 0.98, 20


@dataclass(frozen=True)
class _Span:
    """A recording's first and last time, in its own unit."""

    first: float
    last: float
    unit: str | None
    has_fractions: bool


@dataclass
class _Survey:
    """What must be known of all recordings before one can be binned."""

    findings: Findings
    reaches: list[Reach] = field(default_factory=list)
    spans: dict[Any, list[_Span]] = field(default_factory=dict)
    unused: Ledger = field(default_factory=Ledger)
    kept: dict[Callable[[], Events], Events] = field(default_factory=dict)
    count: int = 0

    def add(self, split: Any, read: Callable[[], Events]) -> None:
        events = checked(read(), self.findings)
        self.reaches.append(Reach.of(events))
        self.unused.update(dict.fromkeys(events.parts.unused()))
        if len(times := events.times):
            has_fractions = times.dtype.kind == "f" and bool((times % 1).any())
            span = _Span(float(times.min()), float(times.max()), events.unit, has_fractions)
            self.spans.setdefault(split, []).append(span)
        self.count += len(times)
        if self.count <= _EVENTS_KEPT:
            self.kept[read] = replace(events, parts=Ledger())


def binned(
    splits: Mapping[Any, Recordings], hints: Hints, usual_size: tuple[int, ...] | None = None
) -> Contents:
    """Each recording becomes steps × polarities × rows × columns, or steps × places."""
    binning = hints.binning or Binning()
    if not binning.is_of_events:
        raise InputError(
            "The data is event recordings, but the model was made for sound or images.",
            "Pass data of that kind.",
        )
    if not all(splits.values()):
        raise InputError("The data has a split with no recordings.", "Add some, or leave it out.")
    findings = Findings(sum(map(len, splits.values())))
    survey = _Survey(findings)
    for split, recordings in splits.items():
        for read in track(recordings, f"Reading the {split} samples"):
            survey.add(split, read)
    sensor = sensor_of(survey.reaches, hints, usual_size, findings)
    spans = training_part(survey.spans) if survey.spans else []
    unstated = [each for each in spans if not each.unit]
    unit = guessed_unit(
        [x.last - x.first for x in unstated], any(x.has_fractions for x in unstated)
    )
    ends = np.array([(x.first, x.last) for x in spans]).reshape(-1, 2)
    ends *= np.array([UNITS[each.unit or unit] for each in spans])[:, None]
    window = max(1, round(1000 * binning.window_ms)) if binning.window_ms else None
    steps = hints.steps or (_steps_of_longest(ends, window, binning) if window else _USUAL_STEPS)
    _check_room(findings.total, steps, sensor.shape)
    found = {}
    for split, recordings in splits.items():
        inputs = np.zeros((len(recordings), steps, math.prod(sensor.shape)), np.uint8)
        labels, names = [], []
        for frames, read in zip(
            inputs, track(recordings, f"Binning the {split} samples"), strict=True
        ):
            events = survey.kept.pop(read, None) or checked(read(), findings)
            step = _step_of_each(events, events.unit or unit, steps, window, binning, findings)
            _fill(frames, step, sensor.cells(events, findings), binning, events.name)
            labels.append(events.label)
            names.append(events.name)
        if len({label is None for label in labels}) > 1:
            raise InputError(
                "Only some of the recordings have a label.", "Give one to all, or none."
            )
        shaped = inputs.reshape(len(inputs), steps, *sensor.shape)
        found[split] = Samples(
            shaped, None if labels[0] is None else np.array(labels), tuple(names)
        )
    notes, doubts = _on_time(ends, unit if unstated else None, steps, binning)
    doubts += survey.unused.warnings("the event recordings", "parts", Note("event_parts_used"))
    notes, doubts = [*notes, *findings.notes], [*doubts, *findings.doubts]
    return Contents(found, timed=True, notes=notes, binning=binning, doubts=doubts)


def _step_of_each(
    events: Events, unit: str, steps: int, window: int | None, binning: Binning, findings: Findings
) -> NDArray[np.int64]:
    """-1 for an event outside the steps. In windows, a short recording ends in silence."""
    name, times = events.name, in_microseconds(events.times, unit)
    if not len(times):
        findings.add(name, Note("no_events"), is_doubt=False)
        return np.zeros(0, np.int64)
    times = times - times.min() if binning.origin == "first" else times
    span = float(times.max())
    width = window or max(1, times.max() // steps)
    step: NDArray[np.int64] = np.clip(times // width, -1, steps).astype(np.int64)
    if step.min() < 0:
        findings.add(name, Note("events_before_zero"))
    if window and (lost := float(np.mean(step == steps))):
        findings.add(name, Note("events_cut", lost=lost), is_doubt=lost > _HARMLESS_LOSS)
    if not window and span and abs(span - width * steps) > max(1, _HARMLESS_REMAINDER * span):
        findings.add(name, Note("times_too_coarse", span=span, steps=steps))
    if events.times.dtype.kind == "f":
        spacing = UNITS[unit] * float(np.spacing(np.abs(events.times).max()))
        if spacing > width:
            findings.add(
                name, Note("times_imprecise", type=events.times.dtype.name, ms=spacing / 1000)
            )
    step[step == steps] = -1
    is_telling = not window and steps > 2 and len(step) >= _FEWEST_TO_CROWD
    if is_telling and np.bincount(step + 1).max() >= _CROWDED * (len(step) - 1):
        findings.add(name, Note("events_crowded"))
    return step


def _fill(
    frames: NDArray[np.uint8], step: NDArray[Any], cells: NDArray[Any], binning: Binning, name: str
) -> None:
    places = (step * frames.shape[1] + cells)[(step >= 0) & (cells >= 0)]
    if binning.values == "spikes":
        frames.reshape(-1)[places] = 1
        return
    places, counts = np.unique(places, return_counts=True)
    if (most := counts.max(initial=0)) > np.iinfo(np.uint8).max:
        raise InputError(
            f"{name} has {most} events of one input in one step, and 255 is the most.",
            "Use more --steps, a shorter --window, or --events spikes.",
        )
    frames.reshape(-1)[places] = counts


def _on_time(
    ends: NDArray[Any], guessed: str | None, steps: int, binning: Binning
) -> tuple[list[Note], list[Note]]:
    """The notes and the doubts on the steps, their origin and the unit of the times."""
    window_ms = binning.window_ms
    spans = Note("window", ms=window_ms) if window_ms else Note("equal_spans")
    values = Note("as_counts" if binning.values == "counts" else "as_spikes")
    origin = Note("from_first" if binning.origin == "first" else "from_zero")
    notes = [Note("binned", steps=steps, spans=spans, origin=origin, values=values)]
    if not len(ends):
        return notes, [Note("no_events_at_all")]
    first, last = ends.T
    width = 1000 * window_ms if window_ms else (last - first) / steps
    # A clock that has run for more than a minute was not started by the trial.
    is_late = (first > np.minimum(_LATE_ONSET * last, width)) & (first < _USUAL_SPANS[1])
    if binning.origin == "first" and is_late.mean() > _MANY_LATE:
        notes.append(Note("late_onsets", ms=float(first[is_late].max()) / 1000))
    length = float(np.median(last - first))
    is_unusual = length > 0 and not _USUAL_SPANS[0] <= length <= _USUAL_SPANS[1]
    if guessed and window_ms and (is_unusual or guessed == "milliseconds"):
        return notes, [Note("time_unit_guessed", unit=guessed, ms=length / 1000)]
    if guessed not in (None, "microseconds"):
        notes.append(Note("time_unit_guessed", unit=guessed, ms=length / 1000))
    return notes, []


def _steps_of_longest(ends: NDArray[Any], window: int, binning: Binning) -> int:
    lengths = ends[:, 1] - ends[:, 0] * (binning.origin == "first")
    steps = round(lengths.max(initial=0)) // window + 1
    if steps > limits.MAX_STEPS >= np.ptp(ends, axis=1).max(initial=0) // window + 1:
        raise InputError(
            f"The recordings begin up to {ends[:, 0].max() / 1e6:,.0f} s after time 0, so their clock "
            "did not start with them.",
            "Use --event-origin first.",
        )
    return check_steps(int(steps))


def check_steps(steps: int) -> int:
    if steps > limits.MAX_STEPS:
        raise InputError(
            f"That --window makes {steps:,} steps, and {limits.MAX_STEPS:,} are the most.",
            "Use a longer one: it is in milliseconds.",
        )
    return steps


def _check_room(recordings: int, steps: int, shape: tuple[int, ...]) -> None:
    if (values := recordings * steps * math.prod(shape)) > limits.MAX_DATA_ELEMENTS:
        raise InputError(
            f"{recordings:,} recordings of {steps:,} steps, from a sensor of {shape}, make {values:,} "
            f"values. That is over the limit of {limits.MAX_DATA_ELEMENTS:,}.",
            "Use fewer --steps or recordings, or scale the events down to a smaller sensor.",
        )
