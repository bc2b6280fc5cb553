"""Change one thing in a right module or its data. The answers stay its own, or that thing is named."""

import random

import pytest
import torch
from modules import share_equal
from series import CLASSES, INPUTS, LENGTH, Series, opened, series
from torch import nn

from cqp_deploy import InputError


class Case:
    """`wanted` gives the answers, by calling the module itself."""

    def __init__(self, seed):
        self.module, self.samples, self.options = Series(seed), series(seed), {}
        self.draw = random.Random(seed)

    def wanted(self):
        def answer(sample):
            result = self.module(sample[None])
            result = result[0] if isinstance(result, tuple) else result
            return result[0] if self.options.get("readout") else result[0].argmax()

        return torch.stack([answer(sample) for sample in self.samples])


def rescaled_input(case):
    gain, shift = case.draw.uniform(0.5, 3), case.draw.uniform(-0.2, 0.2)
    case.module.before = lambda x: gain * x + shift


def bent_input(case):
    name = case.draw.choice(["sqrt", "tanh", "square", "log1p"])
    case.module.before = getattr(torch, name)
    return name


def clipped_input_that_one_sample_reaches(case):
    case.samples[case.draw.randrange(60)] *= 200
    case.module.before = lambda x: x.clamp(max=30)
    return "clamp"


def negative_input_that_is_rectified(case):
    name = case.draw.choice(["abs", "relu"])
    case.samples -= 0.2
    case.module.before = getattr(torch, name)
    return name


def reordered_inputs(case):
    shift = case.draw.randrange(1, INPUTS)
    case.module.before = lambda x: x.roll(shift, 2)
    return "roll"


def reordered_steps(case):
    case.module.before = lambda x: x.flip(1)
    return "flip"


def reordered_hidden_spikes(case):
    order = torch.randperm(24)
    case.module.between = lambda spikes: spikes[:, order]


def dropout_that_stays_on(case):
    share = case.draw.uniform(0.1, 0.5)
    case.module.between = lambda spikes: nn.functional.dropout(spikes, share)
    return "dropout"


def sum_of_softmaxes(case):
    gain, shift = case.draw.uniform(0.5, 4), torch.randn(CLASSES)
    case.module.answer = lambda _, volts: (gain * volts + shift).softmax(-1).sum(0)


def log_of_the_mean_softmax(case):
    case.module.answer = lambda _, volts: (sum(v.softmax(1) for v in volts) / len(volts)).log()


def another_function_on_each_step(case):
    name = case.draw.choice(["tanh", "sigmoid", "relu", "exp"])
    case.module.answer = lambda _, volts: getattr(torch, name)(volts).sum(0)
    return name


def first_steps_left_out(case):
    start = case.draw.randrange(1, 3)
    case.module.answer = lambda _, volts: volts[start:].sum(0)
    return "getitem"


def squashed_regression(case):
    name, size = case.draw.choice(["tanh", "sin", "atan"]), case.draw.uniform(20, 200)
    case.module.answer = lambda _, volts: size * getattr(torch, name)(volts[-1] / size)
    case.options = {"readout": "regression"}
    return name


def clipped_regression(case):
    limit = float(case.module(case.samples).abs().quantile(0.8))
    case.module.answer = lambda _, volts: volts.sum(0).clamp(-limit, limit)
    case.options = {"readout": "regression"}
    return "clamp"


def lengthened_series(case):
    case.samples = series(length=LENGTH + case.draw.randrange(1, 30))


def series_of_many_lengths(case):
    case.samples = [sample[: case.draw.randint(3, LENGTH)] for sample in case.samples]
    case.module.answer = lambda _, volts: volts[-1]
    return "padded"


def cut_steps(case):
    case.options = {"steps": case.draw.randint(2, 3)}
    return "are cut to"


def doubles(case):
    case.module, case.samples = case.module.double(), case.samples.double()
    case.module.between = torch.Tensor.double


CHANGES = [
    *(rescaled_input, bent_input, clipped_input_that_one_sample_reaches),
    *(negative_input_that_is_rectified, reordered_inputs, reordered_steps, reordered_hidden_spikes),
    *(dropout_that_stays_on, sum_of_softmaxes, log_of_the_mean_softmax),
    *(another_function_on_each_step, first_steps_left_out, squashed_regression, clipped_regression),
    *(lengthened_series, series_of_many_lengths, cut_steps, doubles),
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("change", CHANGES)
def test_the_answers_stay_or_the_change_is_named(change, seed):
    """A change that has no name must import, with no warning."""
    case = Case(seed)
    name, wanted = change(case), case.wanted()
    assert len(wanted.unique()) > 1
    try:
        ours, test, history = opened(case.module, case.samples, **case.options)
    except InputError as error:
        refusal = error.cause
    else:
        refusal = None
    if refusal:
        assert name, refusal
        assert name in refusal
    elif wanted.is_floating_point():
        assert torch.allclose(ours, wanted, atol=1e-3) or name in " ".join(history.doubts)
    else:
        assert share_equal(test.original, wanted) > 0.96
        if not name or not history.doubts:
            assert (share_equal(ours, wanted) >= 0.95, history.doubts) == (True, ())
        assert all(name in doubt for doubt in history.doubts)


def unused_layer(case):
    name = f"spare{case.draw.randrange(100)}"
    case.module.add_module(name, nn.Linear(CLASSES, 2))
    return f"'{name}.weight'"


def unused_parameter(case):
    case.module.first.register_parameter("temperature", nn.Parameter(torch.rand(24)))
    return "'first.temperature'"


def second_head(case):
    case.module.head = nn.Linear(24, case.draw.randint(2, 6))
    case.module.answer = lambda spikes, volts: (volts.sum(0), case.module.head(spikes.sum(0)))
    return "output 2"


def second_answer_of_the_last_layer(case):
    start = case.draw.randint(2, 5)
    case.module.answer = lambda _, volts: (volts.sum(0), volts[start:].sum(0))
    return "output 2"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "addition", [unused_layer, unused_parameter, second_head, second_answer_of_the_last_layer]
)
def test_what_is_added_and_not_used_is_named(addition, seed):
    case = Case(seed)
    name = addition(case)
    ours, _, history = opened(case.module, case.samples)
    assert share_equal(ours, case.wanted()) > 0.96
    (doubt,) = history.doubts
    assert name in doubt
