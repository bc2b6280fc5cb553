"""Notes on how a live module was read, and how any foreign model was joined to its data."""

_NORMALIZE = "--normalize MEAN,STD adds the normalisation that training used."
_SILENT = "so it is read as a non-spiking readout."

WORDS: dict[str, str] = {
    # Modules
    "shape_assumed": "The module runs on samples of {shape}, so those are assumed; --data settles it.",
    "graph_replayed": "The graph was run in PyTorch, to read it and to get its answers. On the few "
    "samples that were compared, {runtime} gives the same outputs.",
    "subclass": "'{name}' is a {own}. It ran as a {known} does, and is read as one.",
    "stand_ins": "forward() also takes {names:quoted}, for which it got zeros. With ones, its "
    "neurons did the same.",
    "observers_stopped": "The observers of {names:quoted} were still on. The import has the scales "
    "that they set on the first call.",
    "random_start": "forward() starts a state at random, at {lines:list}. The import starts it from the "
    "mean of those numbers.",
    "random_start_at_zero": "forward() starts a state at random, at {lines:list}. The chip cannot start "
    "from the mean of those numbers, so the import starts from 0.",
    "signed_code": "forward() draws a spike with each input's sign, and with its size as the chance. "
    "The bundle does so too, with other random numbers.",
    "value_code": "forward() codes its input with {calls}. The bundle does the same with a table of "
    "{count} ranges of values.",
    "outputs_left_out": "forward() also reports on hidden layers, which the bundle does not: {names:quoted}.",
    "input_step_left_out": "forward() passes its input through {calls}. That hardly changed the "
    "values that were tried, so the bundle leaves it out: apply it to any other input first.",
    "output_step_left_out": "forward() passes its answer through {calls}, which the bundle leaves out. "
    "Where that step changes a value, the bundle's differs: apply it to the bundle's answer.",
    # What the import does to the samples, and the module does not
    "conversion_effect": "With that change alone, the agreement with the module is {agreement}.",
    "import_pads": "Series as short as {shortest} steps are padded with silence to {steps}, and the "
    "network runs on through it. {effect} Give series of one length, and train the module on those.",
    "import_cuts": "Series of up to {longest} steps are cut to {steps}. {effect} --steps {longest} "
    "keeps them whole.",
    "import_takes_first": "The import takes the first {steps} steps of a series, and the module takes "
    "others. {effect} Cut the series to the steps that the module takes.",
    "import_overrules_loop": "The module's own loop runs {own} steps, and the import {steps}. {effect} "
    "--steps {own} runs as many as the module.",
    "import_divides": "The import divides the inputs by {scale:.6g}, but the module was run on them as "
    "they are. {effect} If it was trained on divided inputs, say so with --normalize 0,1. If not, "
    "--normalize 0,{gain:.7g} leaves them undivided.",
    "import_reorders": "The import puts the samples' axes in another order than the module reads them "
    "in. {effect} Transpose the samples to the order that the module was trained on.",
    # Neurons that the chip lacks
    "nearest_form": "Nearest form: {changes}.{outcome}",
    "one_spike_a_step": "each neuron fires at most once a step",
    "no_lower_bound": "voltages have no lower bound",
    "thresholds_raised": "To make room for the spikes, thresholds and the weights after them were "
    "multiplied: {factors:list}.",
    "layer_factor": "'{name}' by {factor:g}",
    "nearest_agreement": " Its agreement with the module is {agreement}.",
    # The input
    "encoding_assumed": "The input encoding is assumed to be '{encoding}'{meaning}; --encoding "
    "changes that.",
    "frame_each_step": ", a new frame of spikes or values on each step",
    "steps_assumed": "Your model is run for {steps} steps, as {origin}; --steps changes that.",
    "steps_of_loop": "the module's own loop does",
    "steps_of_data": "the data has",
    "steps_of_data_and_silence": "the data has with the {silence} silent steps that the module adds",
    "steps_of_model": "the model records",
    "usual_steps": "is usual",
    "inputs_divided": "Inputs are divided by {scale:g}. " + _NORMALIZE,
    "inputs_unscaled": "Inputs are taken as they are. " + _NORMALIZE,
    "better_unnormalised": "On training samples the module scores {better} without --normalize, and "
    "{worse} with it. So the module without it is taken for the original: leave the flag out.",
    # The trial of assumptions
    "version_won": "Of {count} readings of the file, {title} won: it has {won} on training samples, "
    "and the worst has {worst}.",
    "version_fires": "Read as NIR specifies, a layer never fires. So {title} won.",
    "alternative_won": "With {alternative}, training samples score {won} in place of {lost}, so that "
    "was chosen.",
    "with_event_counts": "counts of events",
    "with_division": "inputs divided by {scale:g}",
    "without_division": "inputs as they are",
    "with_axes_swapped": "the samples' two axes swapped",
    "with_channels_first": "the channels moved to the front",
    "event_counts_untried": "Counts of events were cut to 0 and 1, and no training samples could show "
    "whether the model expects that. If it was trained on counts, use --events counts.",
    # The answer
    "answer": "The answer is {readout}.{evidence} --readout changes that.",
    "answer_by_flag": "The answer is {readout}.{evidence}",
    "answer_won": " On training samples it scores {won}, against {lost} for {usual}.",
    "output_never_resets": "The output layer '{name}' never resets, " + _SILENT,
    "output_never_fires": "The output layer '{name}' never reaches its threshold on the data, "
    + _SILENT,
    "output_should_fire": "{silenced} If it should fire, it never fires here: check --normalize and "
    "--encoding.",
}
