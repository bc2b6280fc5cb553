"""What `--objective` minimises: dynamic energy, total energy, or latency."""

from typing import Literal

from cqp_deploy.hardware.costs.meter import Cost
from cqp_deploy.hardware.profile import Amount, Target
from cqp_deploy.support.errors import InputError

Objective = Literal["dynamic", "total", "latency"]

_TIMES = {
    "synop_dense": ("synop_dense_ns",),
    "synop_sparse": ("synop_sparse_ns",),
    "synop_conv": ("synop_conv_ns",),
    "neuron_idle": ("neuron_idle_ns",),
    "neuron_active": ("neuron_active_ns",),
    "firing": ("firing_ns",),
    "message": ("message_out_ns", "message_in_ns"),
}


def require_timing(target: Target, objective: Objective) -> None:
    if objective != "dynamic" and target.timing is None:
        raise InputError(
            f"--objective {objective} needs times, and the profile '{target.name}' has none.",
            "Give it a [timing] section, or let it extend loihi2.",
        )


def value_of(cost: Cost, objective: Objective) -> float:
    """Joules or seconds, at the high end of the profile's ranges."""
    values = {"total": cost.total_joules, "latency": cost.latency_seconds}
    return values.get(objective) or cost.dynamic_joules


def priced_for(target: Target, objective: Objective, cores: int) -> Target:
    """Add to each operation's price the static energy that the chip draws while it runs.

    `cores` work at once, so they share that energy. For latency, it replaces the price.
    """
    if objective == "dynamic" or target.timing is None:
        return target
    prices: dict[str, Amount | None] = dict.fromkeys(
        ("synop_conv", "synop_graded", "hop_east_west", "hop_north_south")
    )
    for name, keys in _TIMES.items():
        if name == "synop_conv" and not (
            target.energy_pj.synop_conv and target.timing.synop_conv_ns
        ):
            continue
        own = getattr(target.energy_pj, name) if objective == "total" else None
        nanoseconds = sum(getattr(target.timing, key).value for key in keys)
        static = nanoseconds * (target.timing.static_power_mw.value or 1.0) / cores
        prices[name] = Amount.model_validate(static + (own.value if own else 0.0))
    return target.model_copy(update={"energy_pj": target.energy_pj.model_copy(update=prices)})
