"""Translate a recorded run, and find which of its results is the answer and how it is read."""

import torch
from torch import Tensor

from cqp_deploy.importers.live import translation as translating
from cqp_deploy.importers.live.lineage import ancestors, named, nonlinear
from cqp_deploy.importers.live.output_forms import Axes, OutputForm, form_of
from cqp_deploy.importers.live.probing import Prober
from cqp_deploy.importers.live.relu_networks import translate_relus
from cqp_deploy.importers.live.step_weights import leak_of, step_weights
from cqp_deploy.importers.live.trace import Trace
from cqp_deploy.importers.live.tracing import OverTimeError
from cqp_deploy.importers.live.translation import Translation
from cqp_deploy.importers.options import Options
from cqp_deploy.ir.readout import Readout, Source
from cqp_deploy.support.errors import InputError

_Read = tuple[Translation, list[OutputForm]]
_RUNS_FOR_AN_ORDER = 4  # further ones, where a module returns only a class or an order


def read_spiking(prober: Prober, runs: list[Trace], options: Options) -> _Read:
    """Of a module with several heads, the first is imported."""
    try:
        return _with_all_results(prober, runs, options)
    except InputError:
        if not (first := runs[0].with_one_answer()).set_aside:
            raise
    return _with_all_results(prober, [first, *runs[1:]], options)


def _with_all_results(prober: Prober, runs: list[Trace], options: Options) -> _Read:
    if not runs[0].results:
        raise InputError("forward() returns no tensor.", "Return the answer as a tensor.")
    first, matrices = runs[0], translating.last_matrices(runs[0])
    refusals, unread, by_order, is_weighted = [], [], [], False
    for output in translating.possible_outputs(first):
        try:
            translation = translating.SpikingTranslator(prober, first, output).translate()
            for seen in runs[:2]:
                translation.check(seen)
        except translating.LayersError:  # no other reading of the answer can mend that
            raise
        except InputError as refusal:
            # The last readings are guesses, so what is wrong with one says little.
            is_a_guess = isinstance(output, list) or output == "all that is linear"
            refusals += [] if is_a_guess else [refusal]
            continue
        forms = _sure_forms(prober, translation, runs, matrices if output == "neurons" else [])
        if forms and not forms[0].rests_on_order:
            return translation, forms
        by_order += [(translation, forms)] if forms else []
        unread.append(translation)
        weights = step_weights(runs, next(iter(last_layer(translation, runs).values())))
        if weights is not None and not isinstance(output, list):
            is_weighted = True
            if decaying := _as_a_decay(prober, runs, output, leak_of(weights)):
                return decaying
    if by_order:  # a reading that gives the very values would have been better evidence
        return by_order[0]
    if unread and options.readout and first.returned[0][0].shape[:1] == (first.layout.batch,):
        as_it_is = Readout.usual(unread[0].layers[-1])
        return unread[0], [OutputForm(0, Axes(0, None), "order", as_it_is)]
    # That the answer is summed over time is no fault, if it could be read as a total.
    causes = [each for each in refusals if not isinstance(each, OverTimeError)]
    if (refusals and not unread) or (causes and matrices and not is_weighted):
        raise (causes or refusals)[0]
    weighing = " Its steps count unequally, and not by a steady decay." if is_weighted else ""
    raise InputError(
        "What forward() returns is none of the readouts that a bundle has: a sum, a mean, a peak, the "
        "last step or every step of the last layer's spikes or voltage, its first spike, or a sum of "
        "softmaxes." + weighing + _made_with(first),
        "Return one of those, scaled or pooled as you like. Or name the nearest with --readout, and "
        "the verdict shows what that costs.",
    )


def _sure_forms(
    prober: Prober, translation: Translation, runs: list[Trace], matrices: list[Tensor]
) -> list[OutputForm]:
    forms = _forms(translation, runs, matrices)
    if not (forms and forms[0].rests_on_order):
        return forms
    seeds = range(1, 1 + _RUNS_FOR_AN_ORDER)
    more = [prober.trace(runs[0].layout, runs[-1].given, seed) for seed in seeds]
    return _forms(translation, runs + more, matrices)


def _as_a_decay(
    prober: Prober, runs: list[Trace], output: translating.AnswerSource, leak: float | None
) -> _Read | None:
    """A sum in which each step counts less than the next is the last voltage of a leaky layer."""
    if not leak:
        return None
    translation = translating.SpikingTranslator(prober, runs[0], output).translate(leak)
    forms = _forms(translation, runs, [])
    return (translation, forms) if forms else None


def read_graded(prober: Prober, runs: list[Trace]) -> _Read:
    translation = translate_relus(prober, runs[0])
    if form := form_of(runs, 0, last_layer(translation, runs), []):
        return translation, [form]
    raise InputError(
        "Run side by side, the module and its import give other outputs." + _made_with(runs[0]),
        "Return the last layer's values, scaled or through a softmax if you like.",
    )


def _made_with(seen: Trace) -> str:
    """The calls after the last layer, as a sentence: first those that are not linear."""
    made = [value for value in ancestors(seen.results) if value.line and not value.raw]
    calls = named(nonlinear(made) + made)
    return f" It is made with {calls}." if calls else ""


def _forms(translation: Translation, runs: list[Trace], matrices: list[Tensor]) -> list[OutputForm]:
    """Empty if no returned tensor can be read, or if the likeliest answer cannot."""
    traces = last_layer(translation, runs)
    found: list[OutputForm] = []
    unread: list[Tensor] = []
    for position, value in enumerate(runs[0].results):
        if value is None and runs[0].set_aside:
            continue
        if form := form_of(runs, position, traces, matrices):
            found.append(form)
        elif value and value.site in {x.site for x in runs[0].results[position + 1 :] if x}:
            continue  # the same line gives it again on a later step
        elif not found and value and translation.groups[-1].name in value.neurons:
            returned = runs[-1].returned[-1][position]
            unread += [returned] if returned.ndim and (returned % 1).any() else []
    neurons = translation.layers[-1].size
    if found and any(values.shape[-1] == found[0].readout.outputs(neurons) for values in unread):
        return []
    # A total is an answer. A trace or a last state may be there only to be looked at.
    return sorted(found, key=lambda form: form.readout.over_time in ("each", "last"))


def last_layer(translation: Translation, runs: list[Trace]) -> dict[Source, Tensor]:
    """Its spikes and voltages in all runs. Random spikes spoil the voltage if they are fed back."""
    layers, last = translation.layers, translation.layers[-1]
    ours = [translation.last_beside(seen) for seen in runs]
    ours = ours[:2] if last.is_recurrent or _ends_by_hand(translation) else ours
    voltage = torch.cat([recorded.voltage for recorded in ours], dim=1)
    if last.sends == "nothing":
        return {"voltage": voltage}
    own, group = torch.cat([recorded.spikes for recorded in ours], dim=1), translation.groups[-1]
    theirs = torch.cat([translation.spikes_of(group, seen) for seen in runs], dim=1)
    return {
        "spikes": theirs if group.layer == len(layers) - 1 else own,
        "voltage": voltage,
        "voltage after reset": last.after_reset(own, voltage),
    }


def _ends_by_hand(translation: Translation) -> bool:
    """Then the random spikes reset the last layer, too."""
    last = len(translation.layers) - 1
    return any(x.layer == last and x.threshold is not None for x in translation.groups)
