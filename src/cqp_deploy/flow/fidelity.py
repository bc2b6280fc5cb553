"""Run the user's own module on their data."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.flow.readouts import Reading, clearly_better
from cqp_deploy.importers.live.original import Original
from cqp_deploy.ir.input_coding import InputCoding
from cqp_deploy.ir.network import Network
from cqp_deploy.passes.bursts import needed_factors, slowed
from cqp_deploy.simulation.recording import batch_size_for
from cqp_deploy.simulation.scoring import answers_of, credit, score_text
from cqp_deploy.support.progress import track

_CHECKED_SAMPLES = 256
_WORTH_TUNING = 0.005


@dataclass(frozen=True, eq=False)
class Comparer:
    """`coding` makes the module's input. Our network's coding also has what the module does to that."""

    original: Original
    reading: Reading
    coding: InputCoding
    network: Network

    def check(self, split: Split) -> None:
        self.original.check(self._frames(split.select(slice(_CHECKED_SAMPLES))), self.network.steps)

    def answers(self, split: Split) -> Tensor:
        ending, outer, network = self.reading.ending, self.reading.outer, self.network
        assert ending is not None
        outputs, found = ending.readout.outputs(network.layers[-1].size), []
        size = self.original.batch_size(batch_size_for(network.steps, network.sizes))
        with torch.random.fork_rng(devices=[]):  # a rate code in forward() draws the same each time
            torch.manual_seed(0)
            for batch in track(list(split.batches(size)), "Running the original"):
                scores = self.original.scores(self._frames(batch), network.steps, ending, outputs)
                found.append(outer.answers(outer.scores(scores.float().nan_to_num(0, 1e4, -1e4))))
        return torch.cat(found)

    def or_without_normalising(
        self, network: Network, plain: InputCoding, trial: Dataset
    ) -> tuple[Network, "Comparer"]:
        """A wrong --normalize would spoil the module as it spoils ours, and so look faithful."""
        labels, other = torch.as_tensor(trial.train.labels), replace(self, coding=plain)
        flagged, unflagged = (credit(each.answers(trial.train), labels) for each in (self, other))
        if not clearly_better(unflagged, flagged):
            return network, self
        better, worse = (
            score_text(float(c.mean()), trial.continuous) for c in (unflagged, flagged)
        )
        doubt = (
            f"On training samples the module scores {better} without --normalize, and {worse} with "
            "it. So the module without it is taken for the original: leave the flag out."
        )
        return replace(network, history=network.history.doubting(doubt)), other

    def _frames(self, split: Split) -> Tensor:
        coding, original = self.coding, self.original
        if coding.encoding == "rate" and (original.handling.encoding or not original.takes_steps):
            coding = replace(coding, encoding="direct")
        return torch.from_numpy(coding.frames(split.inputs, self.network.steps))


def with_nearest_forms(
    network: Network, trial: Dataset, comparer: Comparer | None, forms: list[str]
) -> Network:
    """Brought as close as it can be to the module's answers, or else to the labels, and measured."""
    split, note = trial.train, f"Nearest form: {'; '.join(forms)}."
    labels = None if split.labels is None else torch.tensor(split.labels)
    theirs = comparer.answers(split) if comparer else labels
    if theirs is None or trial.is_random:
        hint = " Some would fire more often here: labelled --data lets that be mended."
        return network.noting(note + hint * bool(needed_factors(network, split)))
    found = slowed(network, split, theirs)
    if raised := [
        f"'{name}' by {factor:g}" for name, factor in found.factors.items() if factor > 1
    ]:
        note += " To make room, thresholds and the weights after them were multiplied: "
        note += f"{', '.join(raised)}."
    is_lossy = bool(found.factors)
    if comparer:
        agreement = score_text(found.closeness, theirs.is_floating_point())
        note += f" Its agreement with the module is {agreement}."
    if comparer and labels is not None:
        lost = credit(theirs, labels) - credit(answers_of(found.network, split), labels)
        is_lossy = float(lost.mean()) > _WORTH_TUNING
    history = network.history.model_copy(update={"approximate": is_lossy})
    return replace(found.network, history=history.noting(note))
