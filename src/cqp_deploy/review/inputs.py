"""Signs that the samples do not reach the network as they are meant to."""

from collections.abc import Iterator

import numpy as np

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.input_coding import to_messages
from cqp_deploy.ir.network import Network

_VALUES = 2**23
_HARMFUL_ERROR = 0.1  # of the input's size
_EXPORT_AGAIN = (
    "If the bundle was made for other values, export again with this --data, and check --normalize."
)
_NO_ROOM = (
    "If it was made for these, a few extreme inputs or the first layer's large sums leave room for "
    "few input levels: clip those inputs, or prune with a higher --sparsity."
)


def input_problems(network: Network | ChipNetwork, split: Split) -> Iterator[str]:
    coding = network.coding
    values = coding.scale(split.inputs[:: max(1, split.inputs.size // _VALUES)])
    if len(values) > 1 and (values == values[:1]).all():
        yield (
            "Every sample gives the network the same input, so its answers say nothing. Check that "
            "--data holds what it should, and --normalize and --label-column."
        )
    size = np.linalg.norm(values)
    if coding.encoding == "rate":
        if np.linalg.norm(values - values.clip(0, 1)) > _HARMFUL_ERROR * size:
            yield (
                f"The input spans {values.min():.3g} to {values.max():.3g}, and the rate code clips it "
                "to 0 and 1. Scale it with --normalize, or use --encoding direct."
            )
    elif isinstance(network, ChipNetwork):
        levels = network.input_levels
        arriving = to_messages(values, levels) / (levels or 1.0)
        if np.linalg.norm(values - arriving) > _HARMFUL_ERROR * size:
            is_binary = arriving.max() <= 1 and levels in (None, 1)
            how = "to 0 and 1" if is_binary else "coarsely, or clipped,"
            advice = _EXPORT_AGAIN if levels is None else f"{_EXPORT_AGAIN} {_NO_ROOM}"
            yield f"The input is rounded {how} on its way to the chip. {advice}"
