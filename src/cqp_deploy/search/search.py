"""Walk down in energy until the goal is lost: first change the form, then prune in shrinking steps."""

import math
from dataclasses import replace
from functools import partial

from cqp_deploy.ir.graph import sends_values
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.surgery import free_to_be_sparse
from cqp_deploy.passes.adapt import adapt
from cqp_deploy.passes.forms import adapt_by_loss
from cqp_deploy.passes.send_once import sent_once
from cqp_deploy.passes.streaming import at_half_the_rate
from cqp_deploy.passes.truncate import half_period, without_padding
from cqp_deploy.search import reshaping
from cqp_deploy.search.candidates import Candidate, Judge, Ledger
from cqp_deploy.search.goal import Optimization
from cqp_deploy.search.steps import SearchSteps
from cqp_deploy.support.notes import Note
from cqp_deploy.training.randomness import SHIFTED_SHARE, mirror_images, shift_images

FORM = "the chip's form"
SENT_ONCE = "input sent once"
STEPS = "fewer steps"
PRUNING = "pruning"
FIRING = "firing, as tuning changed it"

_TRIAL_EPOCHS, _STEP_EPOCHS, _POLISH_EPOCHS = 4, 6, 30
_GRADED_POLISH_EPOCHS = 20  # exact gradients need fewer
# When a network misses the goal, the next cut is half as deep. Four misses end the search,
# or six if no cut has passed yet.
_FIRST_SHARE = 0.6  # of the energy that a step leaves
_GENTLEST_CUT = 0.8  # a step is made of cuts no deeper than this, with an epoch after each
_FAILURES, _FAILURES_BEFORE_A_PASS = 4, 6
_MOST_STEPS, _STEPS_PAST_THE_GOAL = 30, 2
_FRONTIER_SHARE = 0.7  # of the chosen network's energy: the frontier reaches at least so far
_POLISH_GAIN = 0.002  # about what long tuning adds to the accuracy
_FEW_STEPS, _FEWEST_STREAM_STEPS = 4, 8


class Search:
    def __init__(self, dense: Network, steps: SearchSteps) -> None:
        self._dense, self._steps, self._goal = dense, steps, steps.goal
        self._judge = Judge(dense, steps)
        self._train, self._dialect = steps.bench.data.train, steps.bench.dialect
        self._is_series = reshaping.is_continuous_series(dense, self._train)
        self._graded = steps.limits.target.chip.graded_spikes.value
        self._hope = _POLISH_GAIN + 1.5 * self._judge.standard_error  # what tuning may yet win

    def run(self) -> tuple[Network, Optimization]:
        network = free_to_be_sparse(replace(self._dense, original=None))
        validation = self._steps.bench.data.validation
        if reshaping.is_natural(partial(shift_images, share=1.0), network, validation):
            self._steps = replace(self._steps, shifted_share=SHIFTED_SHARE)
        if reshaping.is_natural(mirror_images, network, validation):
            self._steps = replace(self._steps, mirrored=True)
        as_it_is, _ = adapt_by_loss(
            network, self._steps.bench, self._steps.limits, keep_subtract=True
        )
        self._judge.judge(as_it_is, (), "as it is", FORM)
        self._walk(network)
        best, optimization = self._judge.verdict(self._out_of_time())
        if best.coding.send_once and best.steps > 1:
            best = best.noting(Note("sent_once"))
        if best.coding.frames_a_step > 1:
            frames, is_stream = best.coding.frames_a_step, best.stream
            merged = Note("stream_frames_merged" if is_stream else "frames_merged", frames=frames)
            best = best.noting(merged)
        if best.readout.changed(held=None) != self._dense.readout.changed(held=None):
            best = best.noting(Note("output_summed"))
        if best.readout.regression:
            best = best.noting(Note("goal_is_r2"))
        if self._steps.may_know_validation:
            best = best.noting(Note("validation_seen"))
        return replace(best, original=self._dense.baseline), optimization

    def _walk(self, network: Network) -> None:
        """The boldest form first. If that loses the goal, go back to the best network that kept it."""
        judge = self._judge
        bold = self._fitting(self._shortened(self._reshaped(network)))
        safe = judge.best()
        can_go_back = judge.passes(safe) and safe.point.fits and not judge.passes(bold)
        if not can_go_back or judge.headroom(bold) > -self._hope:
            self._descend(bold)
        if can_go_back and judge.best() is safe:
            self._descend(self._gently_reshaped(safe))
        # A few points more show what further energy would cost.
        for _ in range(_STEPS_PAST_THE_GOAL):
            cheapest = min(judge.tried, key=lambda candidate: candidate.cost)
            if cheapest.cost > _FRONTIER_SHARE * judge.best().cost and not self._out_of_time():
                self._step(cheapest, _FIRST_SHARE)

    def _reshaped(self, network: Network) -> Candidate:
        network, _ = adapt(
            network, self._train, self._dialect, graded=self._graded, keep_subtract=False
        )
        if self._graded and not self._goal.spiking_output:
            network = reshaping.with_summed_output(network)
        # The baseline has no padding, so the first entry is taken with none, if that cuts no data.
        network = network if self._is_series else without_padding(network, self._dialect)
        ledger: Ledger = ((STEPS, self._judge.joules(network)),)
        if self._graded and (once := sent_once(network, self._train)) is not network:
            lever = SENT_ONCE if once.steps > 1 else FORM  # one step's input is sent once anyway
            network, ledger = once, (*ledger, (lever, self._judge.joules(once)))
        if not self._out_of_time():
            self._steps = self._steps.suited_to(network)
        return self._tuned(network, ledger, ledger[-1][0], _TRIAL_EPOCHS)

    def _gently_reshaped(self, current: Candidate) -> Candidate:
        """Its neurons and its readout stay, and each change must keep the goal by itself."""
        if self._graded and not current.network.coding.send_once:
            once = sent_once(current.network, self._train)
            if once is not current.network:
                current = self._if_it_passes(current, once, SENT_ONCE) or current
        while shorter := self._halved(current.network):
            if not (trial := self._if_it_passes(current, shorter, STEPS)):
                break
            current = trial
        return current

    def _if_it_passes(self, current: Candidate, changed: Network, lever: str) -> Candidate | None:
        """As it is, or else after tuning."""
        trial = self._judge.judge(changed, current.ledger, lever, lever)
        if not (self._judge.passes(trial) or self._out_of_time()):
            trial = self._tuned(changed, trial.ledger, lever, _TRIAL_EPOCHS)
        return trial if self._judge.passes(trial) else None

    def _shortened(self, current: Candidate) -> Candidate:
        while (shorter := self._halved(current.network)) and not self._out_of_time():
            ledger = (*current.ledger, (STEPS, self._judge.joules(shorter)))
            is_faster = shorter.coding.frames_a_step > 1  # its timing must be learnt anew
            trial = self._tuned(
                shorter, ledger, STEPS, _POLISH_EPOCHS if is_faster else _TRIAL_EPOCHS
            )
            # A halving may cost a third of the accuracy that is to spare. Long periods nearly
            # always pay to halve, so for those, noise alone must not decide against it.
            allowed = max(0.0, self._judge.headroom(current)) / 3
            allowed += 1.5 * self._judge.standard_error if shorter.steps >= _FEW_STEPS else 0.0
            is_lost = shorter.stream and not self._judge.passes(trial)
            if is_lost or current.weighted_score - trial.weighted_score > allowed:
                break
            current = trial
        return current

    def _halved(self, network: Network) -> Network | None:
        if network.stream and network.readout.over_time == "each":
            # The mean of several frames is no plain spike.
            may_merge = self._graded and network.steps >= 2 * _FEWEST_STREAM_STEPS
            return at_half_the_rate(network) if may_merge else None
        shorter, dense = half_period(network, self._dialect), self._dense
        if shorter and self._is_series:
            return reshaping.covering(shorter, dense.frames)
        return shorter

    def _fitting(self, current: Candidate) -> Candidate:
        if current.point.fits:
            return current
        fitted = self._steps.fit(current.network)
        return self._judge.judge(fitted, current.ledger, "pruning to fit", PRUNING)

    def _descend(self, current: Candidate) -> None:
        judge, share, failures, first = self._judge, _FIRST_SHARE, 0, current
        self._steps = replace(self._steps, quiets=True)
        for _ in range(_MOST_STEPS):
            allowed = _FAILURES_BEFORE_A_PASS if current is first else _FAILURES
            if failures >= allowed or self._out_of_time():
                break
            if failures and current is first:  # teaching neurons to send less is a cut too
                self._steps = replace(self._steps, quiets=False)
            trial = self._step(current, share)
            # Close to the goal, on either side, long tuning decides.
            if -self._hope < judge.headroom(trial) < _POLISH_GAIN and not self._out_of_time():
                trial = self._polished(trial)
            stalled = trial.cost > 0.98 * current.cost
            if stalled or not judge.passes(trial):
                failures, share = failures + 1, math.sqrt(share)
            if judge.passes(trial) or not judge.passes(current):
                current = trial

    def _polished(self, rough: Candidate) -> Candidate:
        """The better of the two stays in the running, so a lucky short tuning is not preferred."""
        epochs = _GRADED_POLISH_EPOCHS if sends_values(rough.network.layers) else _POLISH_EPOCHS
        tuned = replace(self._steps, quiets=False).tune(rough.network, epochs)  # for accuracy alone
        polished = self._judge.judge(tuned, rough.ledger, "long tuning", FIRING)
        worse, better = sorted((rough, polished), key=lambda candidate: candidate.weighted_score)
        self._judge.tried.remove(worse)
        return better

    def _step(self, current: Candidate, share: float) -> Candidate:
        network, ledger = current.network, current.ledger
        cuts = math.ceil(math.log(share) / math.log(_GENTLEST_CUT))
        for cut in range(cuts):
            if cut:
                network = self._steps.tune(network, 1, annealed=False)
                ledger = (*ledger, (FIRING, self._judge.joules(network)))
            network = self._steps.prune(network, share ** (1 / cuts))
            ledger = (*ledger, (PRUNING, self._judge.joules(network)))
        return self._tuned(network, ledger, PRUNING, _STEP_EPOCHS)

    def _tuned(self, network: Network, ledger: Ledger, lever: str, epochs: int) -> Candidate:
        return self._judge.judge(self._steps.tune(network, epochs), ledger, lever, FIRING)

    def _out_of_time(self) -> bool:
        return self._goal.seconds_left() <= 0
