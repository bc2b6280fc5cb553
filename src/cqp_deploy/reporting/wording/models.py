"""Notes on how a model was read."""

_NORMALIZE = "--normalize MEAN,STD adds the normalisation that training used."
_SILENT = "so it is read as a non-spiking readout."

WORDS: dict[str, str] = {
    # Checkpoints
    "several_state_dicts": "The checkpoint holds {count} state dicts. '{key}' was taken.",
    "state_dict_order": "A state dict has no graph. Its parts were taken in the order {order}.",
    "leaky_added": "The checkpoint has no neurons: Leaky ones follow each layer.",
    "leaky_added_at_1": "The checkpoint has no neurons: Leaky ones with threshold 1 follow each layer.",
    "beta_replaced": "--beta {beta} replaces the checkpoint's own decays.",
    "no_reset_named": "The checkpoint names no reset. Subtraction is assumed; --reset changes that.",
    "reset_delay": "reset_delay={late}",
    "reset_delay_assumed": "A state dict does not store reset_delay. True is assumed, as is usual in "
    "snnTorch; --reset {other} is False.",
    "no_reset_delay_assumed": "A state dict does not store reset_delay. False is assumed; --reset "
    "{other} is True.",
    "readout_without_reset": "'{name}' never resets, so it is a non-spiking readout.",
    "may_be_alpha": "{names:quoted} were read as Synaptic neurons, but a state dict cannot tell those "
    "from Alpha ones, which answer differently. --module settles it.",
    # Modules
    "no_weights_given": "No MODEL was given, so the module has the weights that it was built with.",
    "weights_lacking": "The file lacks {keys}, so the module's own values stay.",
    "shape_assumed": "The module runs on samples of {shape}, so those are assumed; --data settles it.",
    "subclass": "'{name}' is a {own}. It ran as a {known} does, and is read as one.",
    # netx
    "decay_outside_12_bits": "'{name}' has a decay just outside the chip's 12 bits. It moves by 1/4096.",
    "delays_and_bias": "'{name}' has delays and a bias. Its inputs are delayed, as lava-dl's netx does; "
    "SLAYER delays its spikes, which differs on the first steps.",
    "weights_over_8_bits": "'{name}' has weights of more than the chip's 8 bits, which are rounded.",
    "odd_weights_doubled": "'{name}' has odd weights, so they and its threshold are doubled.",
    "weights_may_be_rounded": "'{name}' has odd or very large weights, which may be rounded.",
    "sigma_delta_netx": "Its neurons are sigma-delta. A sample is a sequence with one frame a step, and "
    "starts from rest, so give video as sequences × frames × image. Until it is quantised, it is "
    "scored as the ReLU network that it stands for.",
    # NIR
    "edges_to_no_node": "{graph} has edges to '{wrong}', taken to mean its node '{node}'.",
    "delays_rounded": "The delays of '{name}' were rounded to whole steps.",
    "bias_not_delayed": "'{name}' also delays a bias. The chip cannot, so that bias acts from the first "
    "step, and the first spikes may come early.",
    "starts_at_v_reset": "'{name}' is taken to start each sample at its v_reset.",
    "convention": "{writer}'s convention, with the reset '{reset}'",
    "unnormalised": "{writer}'s convention without norm_input, with the reset '{reset}'",
    "nir_reset": "NIR cannot say how neurons reset. '{reset}' is taken; --reset {other} changes that.",
    "nir_time_step": "NIR does not store the time step. {dt} s is assumed; --dt changes that.",
    "nir_if_gain": "IF neurons add r × input on each step. With --dt, they add dt × r × input.",
    "nir_writer": "The file is read as {writer} writes NIR: it has {sign}. --dt gives another time step.",
    "sign_of_snntorch": "r = tau / 0.0001 s",
    "sign_of_rockpool": "r = tau · exp(−dt / tau) / dt for dt = {dt:g} s, and w_in left at 1",
    "sign_of_sinabs": "r = 1, and tau in steps",
    "sign_of_norse": "r and w_in left at 1",
    "sign_of_norse_and_dt": "r and w_in left at 1, and tau multiplied by dt = {dt:g} s",
    "nir_may_be_norse": "The file's w_in is 1, which NIR takes to scale the input by dt / tau_syn. Norse "
    "writes that and does not mean it. With labelled training --data, both readings are tried.",
    # Neurons that the chip lacks
    "nearest_form": "Nearest form: {changes}.{raised}{outcome}",
    "one_spike_a_step": "each neuron fires at most once a step",
    "no_lower_bound": "voltages have no lower bound",
    "would_fire_more": " Some would fire more often here: labelled --data lets that be mended.",
    "thresholds_raised": " To make room, thresholds and the weights after them were multiplied: "
    "{factors:list}.",
    "layer_factor": "'{name}' by {factor:g}",
    "nearest_agreement": " Its agreement with the module is {agreement}.",
    # The input
    "encoding_assumed": "The input encoding is assumed to be '{encoding}'; --encoding changes that.",
    "steps_assumed": "The network is run for {steps} steps, as {origin}; --steps changes that.",
    "steps_of_loop": "the module's own loop does",
    "steps_of_data": "the data has",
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
