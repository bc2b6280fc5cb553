"""What neither a model nor its data states is settled by a trial on training labels, or doubted."""

import pytest
import snntorch as snn
import torch
from torch import nn

from cqp_deploy.flow.assumptions import hold_trial
from cqp_deploy.flow.sources import open_model
from cqp_deploy.importers.options import Options
from cqp_deploy.simulation.scoring import score

LABELS = torch.arange(120) % 3
ONE_HOT = nn.functional.one_hot(LABELS).float()


def right_on(count, of=1000):
    return (torch.arange(of) < count).double()


@pytest.mark.parametrize(
    ("usual", "rival", "samples", "winner"),
    [(500, 600, 1000, "rival"), (500, 515, 1000, "usual"), (10, 12, 20, "usual")],
    ids=["a clear lead", "under two points", "within chance"],
)
def test_the_usual_candidate_wins_unless_another_is_clearly_better(usual, rival, samples, winner):
    scores = {"usual": right_on(usual, samples), "rival": right_on(rival, samples)}
    assert hold_trial(scores, False).winner == winner


def test_a_trial_gives_the_scores_and_without_labels_changes_nothing():
    outcome = hold_trial({"a": right_on(500), "b": right_on(100), "c": right_on(900)}, False)
    assert (outcome.won, outcome.usual, outcome.worst) == ("90.00%", "50.00%", "10.00%")
    assert hold_trial({"a": None, "b": None}, False).winner == "a"


def detector(weight):
    """Each output fires when its weighted input is above 1. Without input, the first leads."""
    module = nn.Sequential(
        nn.Flatten(), nn.Linear(*weight.T.shape), snn.Leaky(0.0, init_hidden=True)
    )
    module[1].weight.data, module[1].bias.data = weight, torch.tensor([0.1, 0, 0])
    return module


def opened(model, inputs, test_labels=LABELS, **options):
    data = {"train": (inputs, LABELS), "test": (inputs, test_labels)}
    return open_model(model, data, Options(**options))


def winners(network):
    won = (note for note in network.history.notes if note.kind == "alternative_won")
    return [note.facts["alternative"].kind for note in won]


def dim_bytes():
    return (200 * ONE_HOT).byte(), 0.01 * torch.eye(3)


def channels_last():
    images = ONE_HOT[:, None, None, :].expand(-1, 6, 6, -1)
    return images, 0.05 * torch.eye(3).repeat_interleave(36, dim=1)


def steps_last():
    return ONE_HOT[:, :, None].expand(-1, -1, 3), 1.5 * torch.eye(3)


@pytest.mark.parametrize(
    ("case", "alternative"),
    [
        (dim_bytes, "without_division"),
        (channels_last, "with_channels_first"),
        (steps_last, "with_axes_swapped"),
    ],
)
def test_training_labels_overturn_a_wrong_assumption_and_test_labels_have_no_say(case, alternative):
    inputs, weight = case()
    network, data = opened(detector(weight).state_dict(), inputs, test_labels=0 * LABELS)
    assert winners(network) == [alternative]
    assert score(network, data.train) == 1


def test_an_assumption_that_holds_or_that_a_flag_states_is_left_alone():
    inputs, weight = dim_bytes()
    assert not winners(opened(detector(255 * weight).state_dict(), inputs)[0])
    assert not winners(opened(detector(weight).state_dict(), inputs, normalize=(0, 1))[0])


def test_samples_that_settled_an_assumption_are_not_scored():
    inputs, weight = dim_bytes()
    plain, steered = (
        open_model(detector(w).state_dict(), (inputs, LABELS), Options(), purpose="scoring")[1]
        for w in (255 * weight, weight)
    )
    assert (len(plain.test), len(steered.test)) == (120, 24)
    assert steered.notes[-1].kind == "steering_samples"


def test_a_normalisation_that_spoils_the_module_is_doubted():
    network, data = opened(detector(1.5 * torch.eye(3)), ONE_HOT, normalize=(0, 100))
    assert "better_unnormalised" in [doubt.kind for doubt in network.history.doubts]
    assert data.test.original.tolist() == LABELS.tolist()
