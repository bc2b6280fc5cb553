"""Hold a placement against the limits: one function a rule, and every violation at once."""

from collections.abc import Iterator
from typing import Literal

from cqp_deploy.hardware.fit.placement import Placement
from cqp_deploy.hardware.fit.resources import Resource, core_limits
from cqp_deploy.support.errors import CheckError
from cqp_deploy.support.record import Record


class Violation(Record):
    layer: str | None
    resource: str
    needed: int
    limit: int
    remedy: str

    def __str__(self) -> str:
        subject = f"Layer '{self.layer}'" if self.layer else "The network"
        return (
            f"{subject} needs {self.needed:,} {self.resource.replace('_', ' ')}, "
            f"{self.needed - self.limit:,} over the limit of {self.limit:,}. {self.remedy}"
        )


class CoreUse(Record):
    core: int
    chip: int
    layer: str
    connection: Literal["Dense", "Sparse"]
    first_neuron: int
    used: dict[Resource, int]
    binding: Resource


class Fit(Record):
    """An estimate of Intel's compiler, which is closed."""

    fits: bool
    cores: int
    violations: list[Violation]
    target: str
    chips: int
    cores_available: int
    limits: dict[Resource, int]
    core_use: list[CoreUse]
    basis: str = "an estimate of Intel's compiler"
    notes: tuple[str, ...] = ()


def check_fit(
    placement: Placement, max_cores: int | None = None, max_fan_in: int | None = None
) -> Fit:
    limits = core_limits(placement.target)
    if max_fan_in:
        limits["fan_in"] = min(max_fan_in, limits.get("fan_in", max_fan_in))
    violations = [
        *_graded_input_rule(placement),
        *_core_resource_rule(placement, limits),
        *_core_count_rule(placement, max_cores),
    ]
    core_use = [
        CoreUse(
            core=int(number),
            chip=int(number) // placement.target.chip.cores.value,
            layer=layer.topology.name,
            connection="Sparse" if layer.sparse else "Dense",
            first_neuron=span[0],
            used=used,
            binding=max((used[key] / limit, key) for key, limit in limits.items())[1],
        )
        for index, layer in enumerate(placement.layers)
        for number, span, used in zip(
            placement.core_numbers(index), layer.spans, layer.usage, strict=True
        )
    ]
    return Fit(
        fits=not violations,
        cores=placement.cores,
        violations=violations,
        target=placement.target.name,
        chips=placement.chips,
        cores_available=placement.target.cores,
        limits=limits,
        core_use=core_use,
    )


def require_fit(fit: Fit) -> None:
    if not fit.fits:
        raise CheckError(
            f"The network does not fit on {fit.target}.", " ".join(map(str, fit.violations))
        )


def _graded_input_rule(placement: Placement) -> Iterator[Violation]:
    if placement.graded_input and not placement.target.chip.graded_spikes.value:
        first = placement.layers[0].topology
        yield Violation(
            layer=first.name,
            resource="graded_inputs",
            needed=first.wirings[0].present.shape[1],
            limit=0,
            remedy="This chip has plain spikes only: export the model for it, which rate-codes "
            "static input, or give it spikes of 0 and 1.",
        )


def _core_resource_rule(placement: Placement, limits: dict[Resource, int]) -> Iterator[Violation]:
    for layer in placement.layers:
        for resource, limit in limits.items():
            worst = max(layer.usage, key=lambda used: used[resource])
            if worst[resource] > limit:
                fan_in = max(1, worst["fan_in"] * limit // worst[resource])
                remedy = (
                    "Its spikes go to too many cores: shrink the next layer with `prune --max-cores`."
                    if resource == "output_axons"
                    else f"One neuron alone is too wide for a core: `prune --max-fan-in {fan_in}`."
                )
                yield Violation(
                    layer=layer.topology.name,
                    resource=resource,
                    needed=worst[resource],
                    limit=limit,
                    remedy=remedy,
                )


def _core_count_rule(placement: Placement, max_cores: int | None) -> Iterator[Violation]:
    limit = min(placement.target.cores, max_cores or placement.target.cores)
    if placement.cores > limit:
        largest = max(placement.layers, key=lambda layer: len(layer.spans))
        board = (
            f", or use a board with --chips {placement.chips}"
            if limit == placement.target.cores
            else ""
        )
        yield Violation(
            layer=None,
            resource="cores",
            needed=placement.cores,
            limit=limit,
            remedy=f"Layer '{largest.topology.name}' takes {len(largest.spans)} of them. "
            f"Run `prune --max-cores {limit}`{board}.",
        )
