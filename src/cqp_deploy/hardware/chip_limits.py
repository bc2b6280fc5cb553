"""How much of a target a network may take."""

from dataclasses import dataclass

from cqp_deploy.hardware.profile import Target
from cqp_deploy.ir.network import Network
from cqp_deploy.support.errors import CheckError, InputError


@dataclass(frozen=True)
class ChipLimits:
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
        if self.max_cores is not None and self.max_cores < len(network.layers):
            raise CheckError(
                f"{len(network.layers)} layers cannot share {self.max_cores} cores: "
                "a core holds neurons of one layer only.",
                f"Use --max-cores {len(network.layers)} or more, or a network with fewer layers.",
            )
