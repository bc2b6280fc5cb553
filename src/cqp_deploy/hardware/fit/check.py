"""Hold a placement against the limits: one function a rule, and every violation at once."""

from collections.abc import Iterator
from dataclasses import dataclass

from pydantic import Field

from cqp_deploy.hardware.fit.placement import LayerPlacement, Placement
from cqp_deploy.hardware.fit.resources import Resource, Storage, Usage, core_limits, widest_neuron
from cqp_deploy.hardware.profile import Target
from cqp_deploy.ir.connections import INPUT, OWN_ROLES, Node
from cqp_deploy.ir.geometry import is_spatial
from cqp_deploy.ir.graph import input_shape, outgoing
from cqp_deploy.ir.network import Network
from cqp_deploy.support.errors import CheckError, InputError
from cqp_deploy.support.notes import Note
from cqp_deploy.support.record import Record, Result

_WIDE_INPUT = 256
EMBEDDED_CORES = 3  # on a chip, as lava-nc's compiler has it; each adapter is assumed to need one


@dataclass(frozen=True)
class ChipLimits:
    """How much of a target a network may take."""

    target: Target
    max_cores: int | None = None
    max_fan_in: int | None = None

    def __post_init__(self) -> None:
        for flag, limit in (("--max-cores", self.max_cores), ("--max-fan-in", self.max_fan_in)):
            if limit is not None and limit < 1:
                raise InputError(f"{flag} is {limit}.", "Use 1 or more.")

    @property
    def is_set(self) -> bool:
        return self.max_cores is not None or self.max_fan_in is not None

    def check_depth(self, network: Network) -> None:
        fewest = sum(len(layer.circuit.parts) if layer.circuit else 1 for layer in network.layers)
        if self.max_cores is not None and self.max_cores < fewest:
            parts = f", built from {fewest} processes," * (fewest > len(network.layers))
            raise CheckError(
                f"{len(network.layers)} layers{parts} cannot share {self.max_cores} cores: "
                f"a core holds neurons of one {'process' if parts else 'layer'} only.",
                f"Use --max-cores {fewest} or more, or a network with fewer layers.",
            )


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
    """`tile` is channels × height × width, in a layer that has those."""

    core: int
    chip: int
    layer: str
    connection: Storage
    first_neuron: int
    used: dict[Resource, int]
    binding: Resource
    tile: tuple[int, int, int] | None = None


class Edge(Record):
    """`source` is a layer's position, from 0, or −1 for the input. `delay` is the longest."""

    source: int
    pattern: str
    delay: int

    @property
    def description(self) -> str:
        return self.pattern + (f", delay {self.delay}" if self.delay else "")


class LayerUse(Record):
    name: str
    shape: tuple[int, ...]
    cores: int
    incoming: list[Edge]


class Traffic(Record):
    """A route leads from one neuron or input to one core. Each spike sends a message along it."""

    routes: int
    between_chips: int


class Fit(Result):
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
    notes: tuple[Note, ...] = ()
    input_shape: tuple[int, ...] = ()
    layers: tuple[LayerUse, ...] = ()
    adapters: int | None = None  # a report of format 1 does not say
    traffic: Traffic | None = Field(default=None, exclude_if=lambda found: found is None)


def check_fit(
    placement: Placement, max_cores: int | None = None, max_fan_in: int | None = None
) -> Fit:
    limits = core_limits(placement.target)
    if max_fan_in:
        limits["fan_in"] = min(max_fan_in, limits.get("fan_in", max_fan_in))
    violations = [
        *_graded_input_rule(placement),
        *_graded_layer_rule(placement),
        *_core_resource_rule(placement, limits),
        *_core_count_rule(placement, max_cores),
    ]
    core_use = [
        CoreUse(
            core=int(number),
            chip=int(number) // placement.target.chip.cores.value,
            layer=layer.node.name,
            connection=layer.storage(layer.node.incoming[0]),
            first_neuron=int(tile.neurons(layer.node.shape)[0]),
            tile=tile.shape if is_spatial(layer.node.shape) else None,
            used=used,
            binding=max((used[key] / limit, key) for key, limit in limits.items())[1],
        )
        for index, layer in enumerate(placement.layers)
        for number, tile, used in zip(
            placement.core_numbers(index), layer.tiles, layer.usage, strict=True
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
        notes=tuple(_notes(placement)),
        adapters=placement.topology.adapters,
        input_shape=input_shape(placement.topology.layers),
        layers=tuple(_layer_uses(placement)),
        traffic=_traffic(placement) if placement.chips > 1 else None,
    )


def _traffic(placement: Placement) -> Traffic:
    routes, between_chips = placement.traffic
    return Traffic(routes=routes, between_chips=between_chips)


def broken_limits(layer: LayerPlacement, limits: Usage) -> Usage:
    """For each limit that a core of the layer passes, the most that any of them needs."""
    most = {resource: max(used[resource] for used in layer.usage) for resource in limits}
    return {resource: needed for resource, needed in most.items() if needed > limits[resource]}


def require_fit(fit: Fit) -> None:
    if not fit.fits:
        raise CheckError(
            f"The network does not fit on {fit.target}.", " ".join(map(str, fit.violations))
        )


def edges_into(layer: Node) -> list[Edge]:
    return [
        Edge(source=c.source, pattern=str(c.pattern), delay=c.delay.longest)
        for c in layer.with_roles(*OWN_ROLES)
    ]


def _whole_layers(placement: Placement) -> dict[int, list[LayerPlacement]]:
    """The parts of each layer, by the number of the last."""
    found: dict[int, list[LayerPlacement]] = {}
    for index, placed in enumerate(placement.layers):
        found.setdefault(index if placed.node.lead is None else placed.node.lead, []).append(placed)
    return found


def _layer_uses(placement: Placement) -> Iterator[LayerUse]:
    """A circuit is one layer here. Its listening parts all have the same connections."""
    layers = _whole_layers(placement)
    positions = {INPUT: INPUT} | {lead: position for position, lead in enumerate(layers)}
    for parts in layers.values():
        edges = max((edges_into(part.node) for part in parts), key=len)
        from_leads = (edge for edge in edges if edge.source in positions)
        yield LayerUse(
            name=parts[-1].node.name,
            shape=parts[-1].node.shape,
            cores=sum(part.cores for part in parts),
            incoming=[e.model_copy(update={"source": positions[e.source]}) for e in from_leads],
        )


def _circuit_note(parts: list[Node]) -> Note:
    links = [c for part in parts for c in part.with_roles("link")]
    has_products = any(c.into_factor for part in parts for c in part.incoming)
    return Note(
        "built_from_parts",
        layer=parts[-1].name,
        parts=len(parts),
        copies=sum(bool(part.with_roles("input")) for part in parts),
        links=round(sum(int(c.weight.count_nonzero()) for c in links) / parts[-1].size),
        untried=Note("shifted_product_untried") if has_products else "",
    )


def _notes(placement: Placement) -> Iterator[Note]:
    for layer in placement.topology.layers:
        widths = [c.pattern.source_shape[-1] for c in layer.incoming if c.shared]
        if max(widths, default=0) >= _WIDE_INPUT:
            yield Note("wide_convolution", layer=layer.name, columns=max(widths), limit=_WIDE_INPUT)
    if (needed := placement.topology.adapters) > EMBEDDED_CORES:
        yield Note("too_many_adapters", needed=needed, cores=EMBEDDED_CORES)
    for parts in _whole_layers(placement).values():
        if len(parts) > 1:
            yield _circuit_note([part.node for part in parts])
    if any(layer.neuron.is_untried_on_chip for layer in placement.topology.layers):
        yield Note("graded_untried_on_chip")


def _graded_input_rule(placement: Placement) -> Iterator[Violation]:
    if placement.topology.graded_input and not placement.target.chip.graded_spikes.value:
        first, connection = next(outgoing(placement.topology.layers, INPUT))
        yield Violation(
            layer=placement.topology.layers[first].name,
            resource="graded_inputs",
            needed=connection.pattern.sources,
            limit=0,
            remedy="This chip has plain spikes only: export the model for it, which rate-codes "
            "static input, or give it spikes of 0 and 1.",
        )


def _graded_layer_rule(placement: Placement) -> Iterator[Violation]:
    for parts in _whole_layers(placement).values():
        graded = sum(part.node.size for part in parts if part.node.sends == "value")
        if graded and not placement.target.chip.graded_spikes.value:
            yield Violation(
                layer=parts[-1].node.name,
                resource="graded_neurons",
                needed=graded,
                limit=0,
                remedy="This chip has plain spikes only, so it needs a network of LIF neurons.",
            )


def _core_resource_rule(placement: Placement, limits: Usage) -> Iterator[Violation]:
    """One for a layer. Once a limit cannot be met, cores are filled past others: the nearest is shown."""
    for layer in placement.layers:
        if broken := broken_limits(layer, limits):
            _, resource = min((needed / limits[key], key) for key, needed in broken.items())
            yield Violation(
                layer=layer.node.name,
                resource=resource,
                needed=broken[resource],
                limit=limits[resource],
                remedy=_core_remedy(placement.target, layer, broken, limits),
            )


def _core_remedy(target: Target, layer: LayerPlacement, broken: Usage, limits: Usage) -> str:
    if set(broken) == {"output_axons"}:
        return (
            "Its spikes go to too many cores: give the next layer fewer neurons, or thin it with "
            f"`prune --max-cores {target.cores}`.{_same_target(target)}"
        )
    kernels = sum(c.pattern.kernel_rows or 0 for c in layer.node.incoming if c.shared)
    if kernels > min(limits["synapse_words"], limits.get("memory_words", kernels)):
        return (
            "One channel's kernel is too large for a core, however many of its weights are 0. "
            "Use a smaller kernel or pooling, or fewer channels before it."
        )
    widest = widest_neuron(target)
    fan_in = min(widest, limits.get("fan_in", widest))
    own = layer.node.with_roles(*OWN_ROLES)
    wiring = sum(int(c.fan_in.max()) for c in own if c.fixed)
    if wiring + max((c.pattern.fan_in_per_weight for c in own if not c.fixed), default=0) > fan_in:
        return (
            "A pooling or a skip alone gives one neuron too many inputs, and those are never "
            "pruned. Use a smaller pooling, or pool in two layers."
        )
    cores = f" --max-cores {target.cores}" * ("output_axons" in broken)
    return (
        "One neuron alone is too wide for a core: "
        f"`prune --max-fan-in {fan_in}{cores}`.{_same_target(target)}"
    )


def _same_target(target: Target) -> str:
    is_default = (target.name, target.chips) == ("loihi2", 1)
    return "" if is_default else " Give `prune` the same --target and --chips."


def _core_count_rule(placement: Placement, max_cores: int | None) -> Iterator[Violation]:
    limit = min(placement.target.cores, max_cores or placement.target.cores)
    if placement.cores > limit:
        largest = max(placement.layers, key=lambda layer: layer.cores)
        can_prune = limit >= len(placement.layers)
        remedy = f"Run `prune --max-cores {limit}`" if can_prune else "Use fewer layers"
        if (max_cores or placement.cores) >= placement.cores:
            remedy += f", or use a board with --chips {placement.chips}"
        remedy += "." + _same_target(placement.target) * can_prune
        yield Violation(
            layer=None,
            resource="cores",
            needed=placement.cores,
            limit=limit,
            remedy=f"Layer '{largest.node.name}' takes {largest.cores} of them. {remedy}",
        )
