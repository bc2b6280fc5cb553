"""Whatever a forward pass writes to, the user gets the module back as it was."""

import random
from collections import deque
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import snntorch as snn
import torch
from modules import XT, TwoLayers, our_answers, share_equal
from series import Series, opened, series
from snntorch import utils

from cqp_deploy import InputError


class Bookkeeping(TwoLayers):
    def __init__(self, answer):
        super().__init__(answer)
        self.total, self.pair = torch.zeros(()), (torch.zeros(2), torch.zeros(2))
        self.register_buffer("calls", torch.zeros(()))
        self.by_layer, self._kept = {"last": [torch.zeros(())]}, deque()
        self.meter, self.counts = SimpleNamespace(seen=0, peak=torch.zeros(())), np.zeros(2)

    def forward(self, x):
        self.second.weight.data.clamp_(-0.1, 0.1)
        answer = super().forward(x)
        self.total += 1
        self.calls += 1
        self.pair[1].add_(1)
        self.by_layer["last"][0] += 1
        self.by_layer["answer"] = answer
        self._kept.append(answer)
        self.meter.seen += 1
        self.meter.peak += 1
        self.counts += 1
        return answer

    def contents(self):
        tensors = [self.total, self.calls, *self.pair, *self.by_layer["last"], self.meter.peak]
        tensors += [self.counts, *self.parameters()]
        others = [list(self.by_layer), len(self._kept), self.meter.seen, self.training]
        return [(id(values), values.tolist()) for values in tensors], others


@pytest.mark.parametrize("is_refused", [False, True])
def test_tensors_that_forward_changes_in_place_stay_as_they_were(is_refused):
    module = Bookkeeping(lambda s, v: s[3:].sum(0) if is_refused else v.sum(0))
    before = module.contents()
    with pytest.raises(InputError, match="none of the readouts") if is_refused else nullcontext():
        our_answers(module, XT)
    assert module.contents() == before


def test_weights_that_forward_clamps_are_imported_as_it_uses_them():
    module = Bookkeeping(lambda s, v: v.sum(0))
    answers, _, network = our_answers(module, XT)
    assert network.layers[-1].matrix.max() == pytest.approx(0.1)
    assert share_equal(answers, module(XT).argmax(1)) > 0.95


class Meter:
    def __init__(self):
        self.calls, self.peak = 0, torch.zeros(())

    def __call__(self, part, given, result):
        self.calls += 1
        self.peak += 1


class Meddling(Series):
    """It touches all that lies around a module. It is interrupted on one of its calls."""

    def __init__(self, interrupted_call):
        super().__init__()
        self.generator, self.meter, calls = torch.Generator(), Meter(), iter(range(999))
        self.first.register_forward_hook(self.meter)
        self.is_interrupted = lambda: next(calls) == interrupted_call

    def forward(self, x):
        utils.reset(self)
        snn.Leaky(0.5)
        torch.rand(1), torch.rand(1, generator=self.generator), np.random.rand(), random.random()
        if self.is_interrupted():
            raise KeyboardInterrupt
        answer = super().forward(x)
        x.zero_()
        return answer


@pytest.mark.parametrize("interrupted_call", [None, 0, 6, 11])
def test_all_around_a_module_stays_as_it_was_even_after_an_interrupt(interrupted_call):
    module, data, other = Meddling(interrupted_call), series(), snn.Leaky(0.9, init_hidden=True)
    other(torch.full((2, 3), 0.5))

    def state():
        tensors = (other.mem, data, module.meter.peak, module.generator.get_state())
        return (
            [values.tolist() for values in (*tensors, torch.get_rng_state())],
            (str(np.random.get_state()), random.getstate(), torch.is_grad_enabled()),
            [
                (part.training, *part._forward_hooks, *part._forward_pre_hooks)
                for part in module.modules()
            ],
            (module.meter.calls, list(snn.SpikingNeuron.instances)),
        )

    before = state()
    with nullcontext() if interrupted_call is None else pytest.raises(KeyboardInterrupt):
        opened(module, data)
    assert state() == before


def test_spikingjellys_monitors_and_memories_stay_as_they_were():
    jelly = pytest.importorskip("spikingjelly.activation_based.neuron")
    from spikingjelly.activation_based.monitor import OutputMonitor

    module = torch.nn.Sequential(torch.nn.Linear(12, 4), jelly.IFNode(0.2, step_mode="m"))
    monitor = OutputMonitor(module, jelly.IFNode)
    module(series().transpose(0, 1))
    voltage = module[1].v.clone()
    opened(module, series())
    assert (len(monitor.records), module[1].v.equal(voltage)) == (1, True)
