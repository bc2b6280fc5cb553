"""Which samples Lava runs in which way, how many side by side, and how many Lavas at once."""

from collections.abc import Sequence
from dataclasses import dataclass

from cqp_deploy.backends.backend import Manifest
from cqp_deploy.backends.lava.verify import estimates
from cqp_deploy.backends.lava.verify.estimates import CHANNEL_SIZE, Estimate, Group
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.graph import aligned, has_kernels
from cqp_deploy.support.machine import free_memory, usable_cores

_DEPLOYED_SAMPLES = (4, 3, 2)  # at least two, so that one follows another
_VALUES_IN_CHANNELS, _VALUES_A_ROUND = 1_600_000, 8_000_000
# More copies need so many samples that nearly all still follow another, as they will in use.
_USUAL_COPIES, _MANY_ROUNDS = 100, 40
_SYNAPSES_SIDE_BY_SIDE = 4_000_000
# A large network still gets a few copies, to spread Lava's cost for each step, if memory allows.
_FEW_COPIES, _MOST_SYNAPSES = 8, 24_000_000
_STEPS_WORTH_A_START, _SYNAPSES_WORTH_A_STEP = 1000, 10_000_000
_VALUES_OF_A_STREAM = 64_000_000  # all its copies are compared at once
_MOST_UNROLLED_BYTES = 4_000_000_000
_LEAST_TIME_LIMIT, _PATIENCE = 120.0, 50


@dataclass(frozen=True)
class Job:
    """Some samples through all layers, a group at a time. Without `copies`, as they are deployed."""

    samples: range
    copies: int | None
    groups: Sequence[Group]

    @property
    def seconds(self) -> float:
        return sum(group.seconds for group in self.groups)

    @property
    def memory(self) -> int:
        return max(group.cost.memory for group in self.groups)


def plan(
    chip: ChipNetwork, manifest: Manifest, samples: int, cores: int | None = None
) -> list[Job]:
    """The first job is the deployed graph's. Any others run all samples once more, unrolled."""
    netx, is_recent = manifest.format == "netx", manifest.format_version > 1
    deployed = Estimate(chip, divisible=is_recent and not netx)

    def job(estimate: Estimate, share: range) -> Job:
        return Job(share, estimate.copies, estimate.groups(len(share)))

    all_deployed = job(deployed, range(samples))
    for count in (1,) if chip.stream else _DEPLOYED_SAMPLES:  # a stream starts from rest only once
        first = job(deployed, range(min(count, samples)))
        if first.seconds <= estimates.SHORT_SECONDS:
            break
    if netx or len(first.samples) == samples:
        return [all_deployed]
    width = copies(chip, samples, is_recent)
    if not (width > 1 or has_kernels(chip.layers) or chip.stream):
        return [all_deployed]
    unrolled = Estimate(chip, width, is_recent, deployed.divisible)
    jobs = [
        first,
        *(job(unrolled, share) for share in shares(chip, samples, width, is_recent, cores)),
    ]
    # As one job, so that the choice does not depend on the number of cores.
    bulk = job(unrolled, range(samples))
    is_slower = first.seconds + bulk.seconds > max(all_deployed.seconds, estimates.SHORT_SECONDS)
    if chip.stream or not (is_slower or bulk.memory > _MOST_UNROLLED_BYTES):
        return jobs
    return [all_deployed]


def at_once(jobs: Sequence[Job]) -> int:
    """One more than the cores, since the deployed graph's job is mostly the shortest."""
    return max(1, min(usable_cores() + 1, free_memory() // max(job.memory for job in jobs)))


def time_limit(jobs: Sequence[Job]) -> float:
    """Enough for a slow machine that is busy too."""
    return _LEAST_TIME_LIMIT + _PATIENCE * sum(job.seconds for job in jobs)


def copies(chip: ChipNetwork, samples: int, shares_weights: bool) -> int:
    """Shared weights allow more, as far as the values of a round of samples fit in memory."""
    synapses, repeated = _synapse_counts(chip, shares_weights)
    when_sharing = min(_copies_by_synapses(repeated), _copies_by_values(chip))
    fitting = max(_copies_by_synapses(synapses), when_sharing)
    if chip.stream:  # nothing clears a copy, so each takes only one sample
        return -(-samples // -(-samples // min(fitting, _copies_of_a_stream(chip))))
    return min(fitting, samples, max(_USUAL_COPIES, samples // _MANY_ROUNDS))


def shares(
    chip: ChipNetwork, samples: int, copies: int, shares_weights: bool, cores: int | None = None
) -> list[range]:
    """One Lava for each core, as far as each has enough to do for its start-up."""
    if chip.stream:
        return [range(samples)[start : start + copies] for start in range(0, samples, copies)]
    synapses, _ = _synapse_counts(chip, shares_weights)
    rounds = -(-samples // copies)
    work = chip.period * (rounds + samples * synapses // _SYNAPSES_WORTH_A_STEP)
    count = min(cores or usable_cores(), work // _STEPS_WORTH_A_START)
    size = -(-rounds // max(1, count)) * copies
    return [range(samples)[start : start + size] for start in range(0, samples, size)]


def _copies_by_synapses(synapses: int) -> int:
    return max(1, _SYNAPSES_SIDE_BY_SIDE // synapses, min(_FEW_COPIES, _MOST_SYNAPSES // synapses))


def _copies_by_values(chip: ChipNetwork) -> int:
    values = sum(chip.sizes)
    in_channels = _VALUES_IN_CHANNELS // (values * CHANNEL_SIZE)
    in_a_round = _VALUES_A_ROUND // (values * chip.period)
    return max(_FEW_COPIES, min(in_channels, in_a_round))


def _copies_of_a_stream(chip: ChipNetwork) -> int:
    values = sum(chip.sizes)
    in_channels = _VALUES_IN_CHANNELS // (values * CHANNEL_SIZE)
    return max(1, min(in_channels, _VALUES_OF_A_STREAM // (values * chip.period)))


def _synapse_counts(chip: ChipNetwork, shares_weights: bool) -> tuple[int, int]:
    """All synapses, and those that Lava holds once for each copy. Neither is 0, as both divide."""
    total = repeated = 1
    for layer, waiting in zip(chip.layers, aligned(chip.layers, chip.stream), strict=True):
        for connection, late in zip(layer.incoming, waiting.incoming, strict=True):
            count = int(connection.fan_out.sum())
            total += count
            if connection.delay.longest or late.wait or not shares_weights:
                repeated += count
    return total, repeated
