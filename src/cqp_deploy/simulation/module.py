"""A float network as a PyTorch module."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.simulation.float_model import run_layers


class NetworkModule(nn.Module):
    """Takes a batch of whole, unscaled samples, and returns each class's score or a regression's values.

    A series may have its steps last, if the network's data had. It runs all steps in one call.
    It can be trained, with surrogate gradients; what was pruned stays so.
    """

    def __init__(self, network: Network) -> None:
        super().__init__()
        self._network = network
        self.layers = nn.ModuleList(map(_Parameters, network.layers))

    def forward(self, samples: Tensor) -> Tensor:
        network, device = self._network, next(self.parameters()).device
        raw = torch.as_tensor(samples).detach().cpu().numpy()
        if network.history.time_last and math.prod(raw.shape[1:-1]) == network.coding.features:
            raw = np.moveaxis(raw, -1, 1)
        frames = network.coding.frames(raw, network.steps)
        layers, given = [each(device) for each in self.layers], torch.from_numpy(frames).to(device)
        return run_layers(layers, given, network.steps, readout=network.readout).scores

    def network(self) -> Network:
        """With the weights as they are now."""
        with torch.no_grad():
            return replace(self._network, layers=tuple(each("cpu") for each in self.layers))


class _Parameters(nn.Module):
    def __init__(self, layer: Layer) -> None:
        super().__init__()
        self._layer = layer
        self.weights = nn.ParameterList(
            nn.Parameter(c.weight.clone(), requires_grad=not c.fixed) for c in layer.incoming
        )
        learns = bool(layer.learned) and not layer.only_sums
        self.bias = nn.Parameter(layer.bias.clone(), requires_grad=learns)

    def forward(self, device: torch.device | str) -> Layer:
        layer = self._layer
        incoming = tuple(
            replace(c, weight=weight.to(device) * (c.weight != 0).to(device))
            for c, weight in zip(layer.incoming, self.weights, strict=True)
        )
        # Once changed, a netx file's weights are no longer whole numbers.
        pairs = [
            (self.bias, layer.bias),
            *zip(self.weights, (c.weight for c in layer.incoming), strict=True),
        ]
        is_whole = layer.chip_scale and all(now.cpu().equal(before) for now, before in pairs)
        scale = layer.chip_scale if is_whole else None
        return replace(
            layer, incoming=incoming, bias=self.bias.to(device).clone(), chip_scale=scale
        )
