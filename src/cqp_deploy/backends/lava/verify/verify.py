"""Prove that a bundle, run in real Lava, gives PyTorch's spikes and operation counts."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from cqp_deploy.backends.bundle import Bundle
from cqp_deploy.backends.lava.verify.compare import Mismatch, Raster, compare, differing_weights
from cqp_deploy.backends.lava.verify.environment import lava_python
from cqp_deploy.backends.lava.verify.lava_run import LavaRun
from cqp_deploy.backends.lava.verify.runner import run_child
from cqp_deploy.backends.lava.verify.staging import stage
from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.support.errors import SetupError
from cqp_deploy.support.record import Record

_SINGLE_GRAPH_SAMPLES = 4
_MOST_COPIES = 100
_SYNAPSES_SIDE_BY_SIDE = 4_000_000


class Verification(Record):
    """Counts are totals over `samples`. `accuracy` is from Lava's spikes.

    `leaked_spikes` crossed from one sample into the next through feedback, in both models alike.
    """

    passed: bool
    backend: str
    samples: int
    accuracy: float | None
    values_compared: int
    mismatches: int
    synops_torch: int
    synops_lava: int
    first_mismatch: Mismatch | None
    single_graph_samples: int
    weights_differing: int
    changed_files: list[str]
    overflows: int
    leaked_spikes: int
    notes: tuple[str, ...] = ()


def verify_bundle(
    bundle: Bundle,
    split: Split,
    python: Path | None = None,
    timeout: float | None = None,
    trust_program: bool = False,
) -> tuple[Verification, list[Raster]]:
    """The first samples go through the graph as it is deployed; then all, in copies side by side."""
    chip, netx = bundle.chip, bundle.manifest.format == "netx"
    copies = 1 if netx or len(split) <= _SINGLE_GRAPH_SAMPLES else _copies(chip, len(split))
    first = split if copies == 1 else split.select(slice(_SINGLE_GRAPH_SAMPLES))
    with _work_folder() as work:
        stage(bundle, work / "bundle", trust_program)
        python = lava_python(python, netx)
        deadline = time.monotonic() + (timeout or _time_limit(chip, len(split), copies))
        split.inputs.tofile(work / "samples.bin")
        single = _run(python, work, chip, first, 1, deadline)
        weights = single.weights()
        alone = whole = compare(chip, first, single, weights)
        if copies > 1:
            whole = compare(chip, split, _run(python, work, chip, split, copies, deadline), weights)
    by_sample = whole.mismatches.copy()
    by_sample[: len(first)] = np.maximum(by_sample[: len(first)], alone.mismatches)
    shown = alone if alone.first_mismatch else whole
    mismatches, changed = int(by_sample.sum()), bundle.changed_files()
    wrong_weights = differing_weights(chip, weights)
    counts_equal = all(run.synops_torch == run.synops_lava for run in (alone, whole))
    library = "lava-dl" if netx else "lava-nc"
    verification = Verification(
        passed=counts_equal and not (mismatches or wrong_weights or changed),
        backend=f"{library} {single.versions.get(library, '(from source)')}, fixed-point CPU simulation",
        samples=len(split),
        accuracy=None if split.labels is None else whole.right / len(split),
        values_compared=whole.values,
        mismatches=mismatches,
        synops_torch=whole.synops_torch,
        synops_lava=whole.synops_lava,
        first_mismatch=shown.first_mismatch,
        single_graph_samples=len(first),
        weights_differing=wrong_weights,
        changed_files=changed,
        overflows=whole.overflows,
        leaked_spikes=whole.leaked_spikes,
    )
    return verification, shown.rasters


@contextmanager
def _work_folder() -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory(prefix="cqp-") as work:
            yield Path(work)
    except OSError as error:
        raise SetupError(
            f"Lava's temporary files cannot be written: {error.strerror or error}.",
            "Free some space, or set TMPDIR to a writable folder.",
        ) from error


def _run(
    python: Path, work: Path, chip: ChipNetwork, split: Split, copies: int, deadline: float
) -> LavaRun:
    job = {
        "work": str(work),
        "copies": copies,
        "samples": len(split),
        "sample_shape": split.inputs.shape[1:],
        "dtype": split.inputs.dtype.str,
    }
    folder, inputs = work / str(copies), len(chip.coding.kept)
    rows = -(-len(split) // copies) * chip.period
    run_child(python, folder, job, -(-copies * inputs // 8), rows, deadline)
    return LavaRun(folder, copies, inputs, chip.period)


def _copies(chip: ChipNetwork, samples: int) -> int:
    synapses = sum(
        int(p.weights.count_nonzero()) for layer in chip.layers for p in layer.projections
    )
    return max(1, min(_MOST_COPIES, samples, _SYNAPSES_SIDE_BY_SIDE // max(1, synapses)))


def _time_limit(chip: ChipNetwork, samples: int, copies: int) -> float:
    """Some ten times what a slow machine needs."""
    weights = sum(p.weights.numel() for layer in chip.layers for p in layer.projections)
    steps = (samples / copies + _SINGLE_GRAPH_SAMPLES) * chip.period
    return 120 + 1e-3 * weights + steps * (0.03 * len(chip.layers) + 2e-8 * weights * copies)
