"""How a network's answer is read from its last layer, and how a wrong answer is measured."""

from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import cross_entropy


@dataclass(frozen=True)
class Readout:
    """The class with the most spikes wins, or the one with the largest summed voltage.

    `output` is always steps × samples × neurons. Of equal scores the first wins.
    """

    reads_voltage: bool

    def scores(self, output: Tensor) -> Tensor:
        return output.sum(dim=0)

    def running_scores(self, output: Tensor) -> Tensor:
        """The scores if the network had stopped after each step."""
        return output.cumsum(dim=0)

    def decisions(self, scores: Tensor) -> Tensor:
        return scores.argmax(dim=-1)

    def distance(self, output: Tensor, other: Tensor) -> Tensor:
        """Running scores are compared, so that a spike which is only late counts for little."""
        return self.running_scores(output - other).square().mean()

    def loss(self, output: Tensor, labels: Tensor, logit_range: float | None) -> Tensor:
        """`logit_range` is the logit of an output that fires on every step; None takes the count."""
        scores, steps = self.scores(output), len(output)
        if self.reads_voltage:
            return cross_entropy(scores / steps, labels)
        return cross_entropy(scores * (logit_range / steps if logit_range else 1.0), labels)
