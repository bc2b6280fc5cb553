"""What a module has or returns, and its import does not use."""

from collections.abc import Sequence

from cqp_deploy.importers.live.lineage import ancestors, is_record
from cqp_deploy.importers.live.output_forms import OutputForm
from cqp_deploy.importers.live.probing import Prober
from cqp_deploy.importers.live.tape import WEIGHTS, Value
from cqp_deploy.importers.live.trace import Trace
from cqp_deploy.importers.live.translation import Translation
from cqp_deploy.support.ledger import Ledger
from cqp_deploy.support.notes import Note


def unused_parameters(prober: Prober, runs: Sequence[Trace]) -> list[Note]:
    """A head that forward() never calls may be one that its user applies afterwards."""
    parameters = Ledger(dict(prober.caller.module.named_parameters()))
    used = {number for seen in runs for number in seen.tape.parameters}
    for name in runs[0].tape.neurons.keys() & prober.models:
        used.update(id(prober.caller.weights[id(p)]) for p in prober.parts[name].parameters())
    for name, values in parameters.items():
        if id(prober.caller.weights[id(values)]) in used:
            parameters.get(name)
    parameters.dismiss("*analog_model.*")  # Sinabs keeps the network that it converted
    remedy = "forward() never reads them. Use them there if the answer needs them, or delete them."
    return parameters.warnings("the module", "parameters", remedy)


def unused_outputs(
    seen: Trace, translation: Translation, forms: Sequence[OutputForm]
) -> tuple[list[Note], list[Note]]:
    """A note of those that only report on hidden layers, and a doubt of those that may be answers."""
    answer, tensors = forms[0], seen.returned[0]
    names = [f"output {n + 1}, of shape {tuple(tensor.shape)}" for n, tensor in enumerate(tensors)]
    outputs, reports = Ledger(dict(zip(names, seen.results, strict=False))), []
    for form in forms:  # the spikes and the voltage of one layer are one output
        if form.readout.mixing in ((), answer.readout.mixing):
            outputs.get(names[form.position])

    def may_be_the_answer(position: int, value: Value) -> bool:
        """It comes from the last neurons, and these are the last layer, or it is returned first."""
        last = translation.groups[-1] if translation.groups else None
        if not last or last.name not in value.neurons:
            return False
        return last.layer == len(translation.layers) - 1 or position < answer.position

    currents = (calls.last_input for calls in seen.tape.neurons.values())
    imported = {(x.scope, x.call) for x in ancestors([seen.results[answer.position], *currents])}
    for position, (name, value) in enumerate(outputs.items()):
        if name not in outputs.unused():
            continue
        has_samples = any(size % seen.layout.batch == 0 for size in tensors[position].shape)
        weights = (each for each in ancestors([value]) if each.operation in WEIGHTS)
        is_head = any((each.scope, each.call) not in imported for each in weights)
        is_head |= bool(value and value.neurons - {group.name for group in translation.groups})
        if not (value and has_samples) or value.raw or is_record(value):
            outputs.dismiss(name)
        elif not is_head and not may_be_the_answer(position, value):
            outputs.dismiss(name)
            reports.append(name)
    remedy = f"The bundle gives {names[answer.position]}. Return only the answer that you want."
    notes = [Note("outputs_left_out", names=reports[:6])] if reports else []
    return notes, outputs.warnings("forward()", "outputs", remedy)
