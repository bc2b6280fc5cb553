"""Whatever a forward pass writes to, the user gets the module back as it was."""

from collections import deque
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from modules import XT, TwoLayers, our_answers, share_equal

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
