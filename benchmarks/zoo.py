"""Small networks as each framework's users write and train them, for images of `side` × `side`."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import nir
import snntorch as snn
import torch
from snntorch import utils
from snntorch.export_nir import export_to_nir
from torch import Tensor, nn

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import norse.torch as norse
    import sinabs
    import sinabs.layers as sl
    from rockpool.nn import combinators as rockpool_combinators
    from rockpool.nn import modules as rockpool
    from rockpool.nn.modules.torch.nir import to_nir as rockpool_to_nir
    from spikingjelly.activation_based import functional, layer, neuron

STEPS, HIDDEN, CHANNELS = 15, 96, 8


@dataclass
class Entry:
    """`scores` runs the module on a batch as its framework does. `timed` data has a time axis."""

    module: nn.Module
    scores: Callable[[Tensor], Tensor]
    timed: bool = False
    write_nir: Callable[[Path], None] | None = None
    learning_rate: float = 4e-3
    smoothing: float = 0.0  # of the labels

    def trained(self, x: Tensor, y: Tensor, updates: int, annealed: bool = False) -> "Entry":
        optimiser = torch.optim.Adam(self.module.parameters(), self.learning_rate)
        rates = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, updates)
        for batch in torch.randint(len(x), (updates, 64)):
            optimiser.zero_grad()
            scores = self.scores(x[batch])
            nn.functional.cross_entropy(scores, y[batch], label_smoothing=self.smoothing).backward()
            optimiser.step()
            if annealed:
                rates.step()
        self.module.eval()
        return self

    def accuracy(self, x: Tensor, y: Tensor) -> float:
        with torch.no_grad():
            scores = torch.cat([self.scores(part) for part in x.split(250)])
        return float((scores.argmax(dim=1) == y).double().mean())

    def inputs(self, images: Tensor) -> Tensor:
        if not self.timed:
            return images
        return torch.rand(len(images), STEPS, *images.shape[1:]) < images[:, None]


def _layers(
    side: int, conv: bool, neurons: Callable[[int], nn.Module], kinds=nn
) -> list[nn.Module]:
    if not conv:
        return [
            kinds.Flatten(),
            kinds.Linear(side**2, HIDDEN),
            neurons(HIDDEN),
            kinds.Linear(HIDDEN, 10),
        ]
    pooled = CHANNELS * ((side - 2) // 2) ** 2
    first = [kinds.Conv2d(1, CHANNELS, 3), neurons(1), kinds.AvgPool2d(2)]
    return [*first, kinds.Flatten(), kinds.Linear(pooled, 10)]


class _Unrolled(nn.Module):
    def __init__(self, *layers: nn.Module) -> None:
        super().__init__()
        self.net, self.num_steps = nn.Sequential(*layers), STEPS

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        utils.reset(self.net)
        spikes, voltages = zip(*(self.net(x) for _ in range(self.num_steps)), strict=True)
        return torch.stack(spikes), torch.stack(voltages)


def snntorch_net(side: int, conv: bool) -> Entry:
    def leaky(size: int, **options: bool) -> nn.Module:
        beta = torch.linspace(0.9, 1.02, size) if size > 1 else 0.9  # learned ones pass 1
        beta = beta if size == 1 else torch.where(beta > 1, beta, 0.9)
        threshold = torch.ones(size) if size > 1 else 1.0
        return snn.Leaky(beta, threshold, init_hidden=True, **options)

    module = _Unrolled(*_layers(side, conv, leaky), leaky(10, output=True))

    def write(path: Path) -> None:
        nir.write(path, export_to_nir(module.net[1:], torch.rand(side**2)))

    return Entry(module, lambda x: module(x)[0].sum(dim=0), write_nir=write)


class _MultiStep(nn.Module):
    def __init__(self, *layers: nn.Module) -> None:
        super().__init__()
        self.T, self.net = STEPS, nn.Sequential(*layers)
        functional.set_step_mode(self, "m")

    def forward(self, x: Tensor) -> Tensor:
        return self.net(x.unsqueeze(0).repeat(self.T, 1, 1, 1, 1)).mean(0)


def spikingjelly_net(side: int, conv: bool) -> Entry:
    """The dense one steps once a call. The other is multi-step, with batch norm and a vote."""
    if conv:
        first, *rest, last = _layers(side, True, lambda _: neuron.IFNode(), layer)
        ending = layer.Linear(last.in_features, 30), neuron.LIFNode(), layer.VotingLayer(3)
        module: nn.Module = _MultiStep(first, layer.BatchNorm2d(CHANNELS), *rest, *ending)
    else:
        layers = _layers(side, False, lambda _: neuron.ParametricLIFNode(decay_input=False), layer)
        module = nn.Sequential(*layers, neuron.IFNode(v_reset=None))
        module.T = STEPS

    def scores(x: Tensor) -> Tensor:
        functional.reset_net(module)
        return 10 * module(x) if conv else sum(module(x) for _ in range(STEPS))

    return Entry(module, scores, learning_rate=1e-2 if conv else 4e-3)


def sinabs_net(side: int, conv: bool) -> Entry:
    """With its default neurons, which may fire several times a step."""

    def neurons(_: int) -> nn.Module:
        return sl.IAFSqueeze(num_timesteps=STEPS)

    layers = _layers(side, conv, neurons)
    layers = [sl.SumPool2d(2) if isinstance(part, nn.AvgPool2d) else part for part in layers]
    module = nn.Sequential(*layers, neurons(10))

    def scores(x: Tensor) -> Tensor:
        sinabs.reset_states(module)
        return module(x.float().flatten(0, 1)).unflatten(0, (len(x), STEPS)).sum(dim=1)

    def write(path: Path) -> None:
        nir.write(path, sinabs.to_nir(module[1:], torch.rand(STEPS, side**2)))

    return Entry(module, scores, True, write, learning_rate=1e-3)


class _Cells(nn.Module):
    def __init__(self, *layers: nn.Module) -> None:
        super().__init__()
        self.net = norse.SequentialState(*layers)

    def forward(self, x: Tensor) -> Tensor:
        state, outputs = None, []
        for frame in x:
            output, state = self.net(frame, state)
            outputs.append(output)
        return torch.stack(outputs)


def norse_net(side: int, conv: bool) -> Entry:
    """The convolutional one answers with the peak of a leaky integrator, as Norse's tutorials do."""

    def cell(size: int) -> nn.Module:
        usual = {
            "tau_syn_inv": 200.0,
            "tau_mem_inv": 100.0,
            "v_leak": 0.0,
            "v_th": 0.5,
            "v_reset": 0.0,
        }
        return norse.LIFCell(
            norse.LIFParameters(**{k: torch.full((size,), v) for k, v in usual.items()})
        )

    module = _Cells(*_layers(side, conv, cell), norse.LICell() if conv else cell(10))

    def scores(x: Tensor) -> Tensor:
        outputs = module(x.float().transpose(0, 1))
        return outputs.amax(dim=0) if conv else outputs.sum(dim=0)

    def write(path: Path) -> None:
        nir.write(
            path, norse.to_nir(norse.SequentialState(*list(module.net)[1:]), torch.rand(side**2))
        )

    return Entry(module, scores, True, write, learning_rate=1e-2)


def rockpool_net(side: int, conv: bool) -> Entry:
    from rockpool.parameters import Constant

    def neurons(size: int) -> nn.Module:
        fixed = {"tau_mem": 0.01, "tau_syn": 0.005, "threshold": 1.0, "bias": 0.0}
        return rockpool.LIFTorch(size, **{key: Constant(value) for key, value in fixed.items()})

    first, second = (
        rockpool.LinearTorch(shape, has_bias=False) for shape in ((side**2, HIDDEN), (HIDDEN, 10))
    )
    first.weight.data *= 0.2
    second.weight.data = 0.1 * second.weight.data + 0.005
    net = rockpool_combinators.Sequential(first, neurons(HIDDEN), second, neurons(10))

    def scores(x: Tensor) -> Tensor:
        net.reset_state()
        return net(x.float().flatten(2))[0].mean(dim=1) * 12

    def write(path: Path) -> None:
        nir.write(path, rockpool_to_nir(net, torch.rand(1, side**2)))

    # Its silent neurons get no gradient, so without smoothing a whole class can die.
    weights = nn.ParameterList([first.weight, second.weight])
    return Entry(weights, scores, True, write, learning_rate=1e-3, smoothing=0.2)


def relu_net(side: int, conv: bool) -> Entry:
    """Plain PyTorch, with no spiking neuron."""
    first = nn.Conv2d(1, CHANNELS, 3), nn.BatchNorm2d(CHANNELS), nn.ReLU(), nn.MaxPool2d(2)
    second = nn.Conv2d(CHANNELS, 2 * CHANNELS, 3), nn.ReLU(), nn.AvgPool2d(2)
    pooled = 2 * CHANNELS * (((side - 2) // 2 - 2) // 2) ** 2
    module = nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(pooled, 10))
    return Entry(module, module)


LIVE = {
    "snnTorch": snntorch_net,
    "SpikingJelly": spikingjelly_net,
    "Sinabs": sinabs_net,
    "Norse": norse_net,
}
NIR_WRITERS = {
    "snnTorch": snntorch_net,
    "Norse": norse_net,
    "Rockpool": rockpool_net,
    "Sinabs": sinabs_net,
}
