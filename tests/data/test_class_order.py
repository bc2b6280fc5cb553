import numpy as np
import pytest
import torch

from cqp_deploy.review.class_order import other_class_order

NAMES = tuple(map(str, range(12)))
LABELS = torch.arange(240) % 12


def with_mistakes(answers, share, seed=0):
    chance = np.random.default_rng(seed)
    wrong = torch.tensor(chance.random(len(answers)) < share)
    return torch.where(wrong, torch.tensor(chance.integers(0, 12, len(answers))), answers)


@pytest.mark.parametrize(
    ("order", "example"),
    [
        ([sorted(NAMES).index(name) for name in NAMES], "'2' for '10'"),  # as ImageFolder sorts
        ([1, 0, *range(2, 12)], "'1' for '0'"),
        ([*range(1, 12), 0], "'1' for '0'"),
    ],
)
def test_another_order_is_named(order, example):
    answers = torch.tensor(order)[LABELS]
    labels, answers = (
        torch.cat([x, x[int(example.split("'")[3]) :: 12]]) for x in (LABELS, answers)
    )
    assert example in other_class_order(answers, labels, NAMES)
    assert "100.0%" in other_class_order(answers, labels, NAMES)
    assert other_class_order(with_mistakes(answers, 0.1), labels, NAMES)


@pytest.mark.parametrize("share", [0, 0.3, 0.7, 1])
@pytest.mark.parametrize("count", [12, 24, 240])
def test_mere_mistakes_are_no_other_order(share, count):
    for seed in range(20):
        labels = LABELS[:count]
        assert other_class_order(with_mistakes(labels, share, seed), labels, NAMES) is None
    assert other_class_order(LABELS.clamp(min=1), LABELS, NAMES) is None
