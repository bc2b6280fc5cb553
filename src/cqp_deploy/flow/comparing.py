"""Put a live module's own answers beside the test samples, and measure what our conversions change."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.flow.readouts import Reading
from cqp_deploy.importers.live.original import Feed, Original
from cqp_deploy.ir.network import Network
from cqp_deploy.simulation.scoring import answers_of, sample_scores, score_text, standard_error
from cqp_deploy.support.notes import Note

_MEASURED_SAMPLES = 500
_HARMFUL_CHANGE = 0.05


@dataclass(frozen=True, eq=False)
class Comparison:
    """`given` leaves the samples as their user gave them. `converted` does what `network` does."""

    original: Original
    reading: Reading
    network: Network
    given: Feed
    converted: Feed

    def answers(self, split: Split, feed: Feed, run: int = 0) -> Tensor:
        assert self.reading.form is not None
        return self.original.answers(split, feed, self.reading.form, self.reading.outer, run)

    def with_answers(self, split: Split) -> Split:
        assert self.reading.form is not None
        split = replace(split, original=self.answers(split, self.given).numpy())
        if not self.original.is_random(split, self.given, self.reading.form):
            return split
        return replace(split, original_again=self.answers(split, self.given, run=1).numpy())

    def measured(self, split: Split) -> tuple[list[Note], list[Note]]:
        """Notes of the conversions that change a few answers, and doubts of those that change more.

        `split` has the original's answers.
        """
        few, notes, doubts = split.spread(_MEASURED_SAMPLES), [], []
        theirs = torch.as_tensor(few.original)
        again = theirs if few.original_again is None else torch.as_tensor(few.original_again)
        by_chance = sample_scores(again, theirs)
        for kind, facts, converted, unconverted in self._conversions(few, theirs):
            agreement = sample_scores(converted, unconverted)
            lost = by_chance - agreement
            noise = 0.0 if few.original_again is None else 2 * standard_error(lost)
            shown = score_text(float(agreement.mean()), theirs.is_floating_point())
            note = Note(kind, **facts, effect=Note("conversion_effect", agreement=shown))
            if (change := float(lost.mean()) - noise) > _HARMFUL_CHANGE:
                doubts.append(note)
            elif change > 1e-4:
                notes.append(note)
        return notes, doubts

    def _conversions(
        self, split: Split, theirs: Tensor
    ) -> Iterator[tuple[str, dict[str, float], Tensor, Tensor]]:
        """Each that is in effect: its kind of note, its facts, and the answers with and without it."""
        given, ours, fixed = self.given, self.converted, self.original.fixed_steps
        lengths, steps = given.lengths(split), self.network.steps
        facts = {
            "shortest": min(lengths),
            "longest": max(lengths),
            "steps": steps,
            "scale": 1 / ours.gain,
            "gain": ours.gain,
        }
        is_reordered = (np.diff(ours.coding.kept) != 1).any() or given.time_last != ours.time_last
        conversions = {
            "import_pads": (min(lengths) < steps, replace(given, shortest=steps)),
            "import_cuts": (max(lengths) > steps and not fixed, replace(given, longest=steps)),
            "import_takes_first": (max(lengths) > steps == fixed, replace(given, longest=steps)),
            "import_divides": (given.gain != ours.gain, replace(given, gain=ours.gain)),
            "import_reorders": (
                is_reordered and split.given is not None,
                replace(given, own_axes=False),
            ),
        }
        for kind, (is_in_effect, feed) in conversions.items():
            if is_in_effect:
                yield kind, facts, self.answers(split, feed), theirs
        if fixed and fixed != steps and self.network.readout.over_time != "each":
            with_ours, with_its = (
                answers_of(replace(self.network, steps=n), split) for n in (steps, fixed)
            )
            yield "import_overrules_loop", facts | {"own": fixed}, with_ours, with_its
