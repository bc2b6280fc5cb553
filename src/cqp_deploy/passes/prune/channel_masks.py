"""Whole channels, as seen in the masks and the scores of single weights."""

import torch
from torch import Tensor

from cqp_deploy.ir.channels import ChannelGroup, by_source_channel
from cqp_deploy.ir.network import Network


def sums_in(network: Network, group: ChannelGroup, matrices: list[Tensor]) -> Tensor | None:
    """For each channel, the sum over its weights in; None if the group has only wiring."""
    rows = [matrices[index].sum(dim=1) for index in group.layers if network.layers[index].learned]
    return torch.stack(rows).sum(dim=0) if rows else None


def sums_out(network: Network, group: ChannelGroup, matrices: list[Tensor]) -> Tensor:
    """For each channel, the sum over its weights into later layers."""
    total = torch.zeros(group.channels)
    for index, connection in group.readers(network):
        if connection.role == "input" and not connection.fixed:
            block = matrices[index][:, network.layers[index].columns(connection)]
            total += by_source_channel(connection, block.float())
    return total


def worth(network: Network, group: ChannelGroup, scores: list[Tensor]) -> Tensor:
    """The scores of a channel's weights in and out are two estimates of its worth. This is their mean."""
    entering, leaving = sums_in(network, group, scores), sums_out(network, group, scores)
    return leaving if entering is None else (entering + leaving) / 2


def without_channels(
    network: Network, group: ChannelGroup, masks: list[Tensor], stays: Tensor
) -> list[Tensor]:
    """`masks` with no weight into or out of the channels that do not stay."""
    masks = list(masks)
    for index in group.layers:
        masks[index] = masks[index] & stays[:, None]
    for index, connection in group.readers(network):
        if not connection.fixed:
            layer, read = network.layers[index], stays[connection.pattern.source_channels()]
            kept = [read if c is connection else torch.tensor(True) for c in layer.learned]
            masks[index] = masks[index] & layer.side_by_side(kept)
    return masks
