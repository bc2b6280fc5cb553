"""Compile a C bundle, run it, and compare every layer on every step with the integer model."""

import shutil
import subprocess
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from cqp_deploy.backends.backend import CHIP_FILE, Bundle
from cqp_deploy.backends.c import compiler
from cqp_deploy.backends.c.answers import (
    TOLERANCE,
    Array,
    classes_of,
    is_wrong_class,
    scores_by_call,
)
from cqp_deploy.backends.c.layout import Layout, parts_in
from cqp_deploy.backends.c.program import SOURCE_FILE, Program, rendered, sample_frames
from cqp_deploy.backends.verification import Mismatch, Raster, Verification
from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.neurons.chip import ChipLif
from cqp_deploy.ir.storage import load_chip
from cqp_deploy.simulation.integer_model import chip_batch_size, run_reference
from cqp_deploy.simulation.recording import Recording
from cqp_deploy.simulation.scoring import confusion, metrics
from cqp_deploy.support.errors import InputError, SetupError
from cqp_deploy.support.files import work_folder
from cqp_deploy.support.progress import track
from cqp_deploy.support.threads import in_order

_USUAL_TIMEOUT = 24 * 3600.0


@dataclass(frozen=True)
class _Watched:
    """What one part of a layer sent or, with `is_voltage`, what it holds after its reset."""

    name: str
    expression: str
    size: int
    layer: int
    part: int
    is_voltage: bool

    def in_model(self, recording: Recording) -> torch.Tensor:
        activity = recording.layers[self.layer]
        own = (activity.parts or (activity,))[self.part]
        return own.voltage.masked_fill(own.spikes > 0, 0) if self.is_voltage else own.spikes


@dataclass(frozen=True, eq=False)
class _Compared:
    answers: torch.Tensor
    values: int
    mismatches: int
    first: Mismatch | None
    overflows: int


def verify_c(
    bundle: Bundle,
    split: Split,
    python: Path | None = None,
    timeout: float | None = None,
    trust_program: bool = False,
    scheduler: str | None = None,
) -> tuple[Verification, list[Raster]]:
    if python:
        raise InputError("--lava-python does not apply to a bundle in C.", "Leave it out.")
    if scheduler:
        raise InputError("A bundle in C is verified on this machine.", "Leave out --scheduler.")
    # A stream's files were written for the length that is stored, not for that of this data.
    stored = load_chip(bundle.folder / CHIP_FILE)
    program, command = Program.of(stored), compiler.find_compiler()
    deadline, size = time.monotonic() + (timeout or _USUAL_TIMEOUT), chip_batch_size(bundle.chip)
    chip, watched = bundle.chip.lasting(split.inputs.shape[1]), list(_watched(program.layout))
    with work_folder("The compiler's") as work:
        built = _built(bundle, program, watched, command, work, trust_program)

        def compared(start: int) -> _Compared:
            raw = split.inputs[start : start + size]
            words = _run(built, chip, watched, raw, deadline)
            return _compare(chip, watched, raw, words, start, sample_frames(stored))

        starts = range(0, len(split), size)
        batches = list(track(in_order(compared, starts), "Comparing with PyTorch", len(starts)))
    answers, mismatches = (
        torch.cat([x.answers for x in batches]),
        sum(x.mismatches for x in batches),
    )
    return Verification(
        passed=not (mismatches or bundle.changed_files),
        backend=f"C, compiled by {compiler.compiler_name(command)}",
        ran_in="C",
        samples=len(split),
        **metrics(answers, split, chip),
        values_compared=sum(x.values for x in batches),
        mismatches=mismatches,
        synops_torch=None,
        synops_lava=None,
        first_mismatch=next((x.first for x in batches if x.first), None),
        single_graph_samples=len(split),
        weights_differing=0,
        changed_files=list(bundle.changed_files),
        overflows=sum(x.overflows for x in batches),
        leaked_spikes=0,
        confusion=confusion(answers, split, max(2, chip.outputs)),
    ), []


def _watched(layout: Layout) -> Iterator[_Watched]:
    """After a call, the step that it took is one step ago."""
    for index, layer in layout.layers.items():
        parts = parts_in(layer)
        for number, (part, sender) in enumerate(zip(parts, layout.senders[index], strict=True)):
            name = layer.name if part is parts[-1] else f"{layer.name} {part.name}"
            sent = _Watched(name, sender.sent("1"), layer.size, index, number, is_voltage=False)
            yield sent
            if isinstance(part.neuron, ChipLif):
                yield replace(sent, expression=f"state->{sender.name}_v", is_voltage=True)


def _built(
    bundle: Bundle,
    program: Program,
    watched: list[_Watched],
    command: list[str],
    work: Path,
    trust_program: bool,
) -> Path:
    """Only the two files are copied, and only as this release writes them for the integer network."""
    edited = []
    for name, text in program.files.items():
        shutil.copyfile(bundle.folder / name, work / name)
        if (work / name).read_bytes().replace(b"\r\n", b"\n") != text.encode():
            edited.append(bundle.folder / name)
    if edited and not trust_program:
        raise InputError(
            f"{edited[0]} is not what this release of cqp-deploy writes for the bundle, so it "
            "was not compiled.",
            "Export the bundle again; or, if you have read and trust it, pass --trust-program.",
        )
    recorded = [(x.expression, x.size) for x in watched] + [("state->trace", watched[-1].size)]
    widest, is_series = max(x.size for x in watched), bundle.chip.coding.encoding == "spikes"
    harness = rendered("record.c", recorded=recorded, widest=widest, is_series=is_series)
    (work / "record.c").write_text(harness, encoding="utf-8")
    if fault := compiler.faults_in_building(command, work, [SOURCE_FILE, "record.c"]):
        if edited:
            raise InputError(f"{edited[0]} does not compile: {fault}", "Export the bundle again.")
        raise SetupError(f"{command[0]} cannot build the bundle: {fault}", compiler.REMEDY)
    return work / "program"


def _run(
    program: Path, chip: ChipNetwork, watched: list[_Watched], raw: Array, deadline: float
) -> Array:
    """A row of 32-bit words for each sample."""
    frames = raw.shape[1] if chip.coding.encoding == "spikes" else 1
    calls, head = chip.steps * chip.coding.frames_a_step, 1 + chip.outputs
    command = [str(program), str(frames), str(calls)]
    given, seconds = raw.astype(np.float32).tobytes(), max(0.0, deadline - time.monotonic())
    try:
        done = subprocess.run(command, input=given, capture_output=True, timeout=seconds)
    except subprocess.TimeoutExpired as error:
        raise SetupError("The C program ran out of time.", "Give it a longer --timeout.") from error
    except OSError as error:
        raise SetupError(
            f"The compiled program does not start ({error.strerror}).",
            "Set CC to a compiler for this machine, and TMPDIR to a folder that may hold programs.",
        ) from error
    if done.returncode:
        raise SetupError(
            f"The compiled program stopped with exit code {done.returncode}.",
            "Export the bundle again, or set CC to another compiler.",
        )
    words = calls * (head + sum(x.size for x in watched) + chip.sizes[-1]) + head
    if len(done.stdout) != 4 * words * len(raw):
        raise InputError(
            "The compiled program wrote more or less than the network's values.",
            f"If you have edited {SOURCE_FILE}, take out what prints or exits.",
        )
    return np.frombuffer(done.stdout, np.int32).reshape(len(raw), -1)


def _compare(
    chip: ChipNetwork, watched: list[_Watched], raw: Array, words: Array, start: int, read: int
) -> _Compared:
    """Each call wrote its class, its scores and the layers. `network_predict`, on `read` frames, is last."""
    ours, overflows = run_reference(chip, raw)
    head, merged = 1 + chip.outputs, chip.coding.frames_a_step
    calls = words[:, :-head].reshape(len(raw), chip.steps * merged, -1)
    ends = np.cumsum([x.size for x in watched])
    *layers, trace = np.split(calls[:, merged - 1 :: merged, head:], ends, axis=-1)
    pairs = [(x.name, x.in_model(ours), found) for x, found in zip(watched, layers, strict=True)]
    pairs.append((chip.layers[-1].name, ours.trace, trace))
    checks = [
        (
            name,
            expected := mine[: chip.steps].transpose(0, 1).long().numpy(),
            found,
            expected != found,
        )
        for name, mine, found in pairs
    ]
    scores = scores_by_call(chip, ours.output)
    checks += _answer_checks(chip, "", scores, calls[..., :head])
    frames = raw.shape[1] if chip.coding.encoding == "spikes" else 1
    # On a longer series, it stops before the calls above did.
    if frames == read or (frames > read and (chip.stream or read >= chip.frames)):
        last = scores[:, [read - 1 if chip.stream else -1]]
        checks += _answer_checks(chip, " from network_predict", last, words[:, None, -head:])
    output = torch.from_numpy(trace.swapaxes(0, 1).copy()).to(ours.output.dtype)
    return _Compared(
        answers=chip.readout.answers(chip.readout.scores(output)),
        values=sum(wrong.size for *_, wrong in checks),
        mismatches=sum(int(np.count_nonzero(wrong)) for *_, wrong in checks),
        first=_first_mismatch(checks, start),
        overflows=sum(x.accumulator + x.current + x.voltage * chip.stream for x in overflows),
    )


_Check = tuple[str, Array, Array, Array]
"""A name; and as samples × steps × neurons, the model's values, the program's, and where they differ."""


def _answer_checks(chip: ChipNetwork, origin: str, scores: Array, words: Array) -> list[_Check]:
    classes, found = words[..., 0], words[..., 1:].view(np.float32)
    is_close = np.abs(found - scores) <= TOLERANCE * np.abs(scores).max(axis=(1, 2), keepdims=True)
    right, wrong = classes_of(chip, scores), is_wrong_class(chip, scores, classes)
    return [
        (f"scores{origin}", scores, found, ~is_close),
        (f"class{origin}", right[..., None], classes[..., None], wrong[..., None]),
    ]


def _first_mismatch(checks: list[_Check], start: int) -> Mismatch | None:
    """The earliest sample, and in it the earliest layer: a fault there explains those after it."""
    found = [
        Mismatch(
            sample=start + sample,
            layer=name,
            neuron=neuron,
            step=step,
            torch=mine[sample, step, neuron].item(),
            lava=theirs[sample, step, neuron].item(),
        )
        for name, mine, theirs, wrong in checks
        if wrong.any()
        for sample, step, neuron in np.argwhere(wrong)[:1].tolist()
    ]
    return min(found, key=lambda each: each.sample, default=None)
