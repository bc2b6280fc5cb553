"""Notes on what training and the passes changed."""

WORDS = {
    "scaled": "Lava's Conv has no exponent, so it makes graded values about a hundred times larger. "
    "Each layer whose name ends in 'scaled' divides them again.",
    # Building and training
    "no_neurons_after": "'{layer}' has no neurons after it, so it is a non-spiking readout.",
    "read_as_image": "Each sample is read as an image of {shape}.",
    "classes_weighted": "The classes are of unequal size. To keep the model's balance between them, "
    "tuning weighted the rarer ones up to {most:.3g} times.",
    "was_silent": "Layer '{layer}' was silent during part of training.",
    "was_woken": "Layer '{layer}' was silent during part of training; its biases were raised.",
    "hurried": "Training was cut short to keep within the time budget.",
    "tuning_shortened": "The network is large, so its tuning took about {samples:,} samples in "
    "place of {whole:,}.",
    "interrupted": "Its training was interrupted.",
    # Pruning
    "pruned_while_free": "{sparsity:.0%} of the {parts} were pruned: the most that was tried and that "
    "validation showed to keep the score. --sparsity sets another share.",
    "nothing_pruned": "Nothing was pruned: {samples:,} validation samples did not show that even "
    "{sparsity:.0%} of the {parts} can go. They scored {before} before and {after} after. "
    "--sparsity prunes whatever that costs.",
    # Nearest forms
    "pooling_spikes": "Layer '{layer}': max pooling before the neurons became neuron-then-OR: each "
    "current has a neuron, and a window fires when any of its neurons does.",
    "maximum_in_graded_layers": "graded neurons that take the maximum of the currents",
    "bursts_left_out": "Layer '{layer}' became the chip's LIF, in which {changes}.",
    "counts_as_values": "several processes that send each step's count as a graded spike",
    "reset_converted": "Layer '{layer}': the reset '{reset}' became the chip's reset to zero.",
    "reset_unavailable": "Layer '{layer}': the reset '{reset}' became the chip's reset to zero, as "
    "no stock Lava process has that neuron.",
    "decays_grouped": "Layer '{layer}': {before} different decays became {after}, one for each "
    "Lava process.",
    "process_for_each_decay": "a Lava process for each of its {count} different decays",
    "circuit_for_decays": "a circuit that holds each of its {count} different decays",
    "pauses_after_spike": "Layer '{layer}': its neurons now never fire on two steps in a row.",
    "second_firing_part": "a circuit with a second part that fires",
    "exact_form_taken": "Layer '{layer}' keeps its exact form, {exact}. In its nearest form, "
    "{same.decisions:.1%} of the decisions and {same.spikes:.1%} of the spikes would stay. {costs}",
    "nearest_form_serves": "In the nearest form of layer '{layer}', {same.decisions:.1%} of the "
    "decisions and {same.spikes:.1%} of the spikes stay. So its exact form, {exact}, is not used. "
    "{costs}",
    "exact_form_too_large": "In the nearest form of layer '{layer}', only {same.decisions:.1%} of "
    "the decisions and {same.spikes:.1%} of the spikes stay. But its exact form, {exact}, does not "
    "fit. {costs}",
    "costs_of_forms": "With the exact form the network takes {exact} cores in place of {nearest}, "
    "and an estimated {factor:.2f} times the dynamic energy.",
    "rate_coded": "The target has no graded spikes, so the input is now rate-coded.",
    "changed_unlabelled": "After those changes{tuning}, {same.decisions:.1%} of the decisions and "
    "{same.spikes:.1%} of the spikes are as before. With labelled --data the network would be "
    "tuned on that.",
    "and_imitation": ", and tuning toward the old outputs",
    "not_recovered": "Those changes took {measure} from {was} to {became}, and tuning did not "
    "raise it.",
    "recovered": "Those changes took {measure} from {was} to {became}, and tuning to {reached}.",
    # Steps and input
    "steps_cut": "The bundle runs only {steps} of the {whole} steps{series}. --keep steps keeps them all.",
    "series_cut": ", so it does not see the last frames of a series",
    "input_rounded": "After its scaling, the input is rounded to multiples of {step:.3g}.",
    "sent_once": "The input is sent once, as graded spikes, and the chip holds it.",
    "sent_always": "The input is sent on every step: sending it once cost accuracy.",
    # Rounding and placing
    "finer_for_synapses": "Rounding-proof weights would have lost all of a layer's synapses, so "
    "finer ones are used.",
    "finer_for_score": "Rounding-proof weights would have lost {lost:.1%} of the {measure}, so "
    "finer ones are used.",
    "second_synapses": "With 8 bits a weight, only {same.decisions:.1%} of the decisions and "
    "{same.spikes:.1%} of the spikes stayed. So large weights got a second synapse, and any neurons "
    "with extreme voltages a layer of their own. That costs energy, and may cost cores. It is left "
    "out where the network would then take more than --max-cores.",
    "exact_biases": "Eight bits were too coarse for the biases of the graded layers, so each of "
    "their neurons got a second synapse for its bias.",
    "never_fires": "Layer '{layer}' never fires on {samples:,} samples. Check the input's scaling "
    "and the steps.",
    "overflows": "Layer '{layer}' overflows its accumulator or current {count:,} times on "
    "{samples:,} samples. A chip may then differ from Lava.",
    "weights_lost": "Layer '{layer}' loses {count:,} weights to rounding: a few others are far "
    "larger.",
    "pooling_apart": "The network does not fit with the pooling folded into the weights of layer "
    "'{layer}'. So graded neurons take its sums, in the layer '{pooling}'. The sums stay the same.",
    "cores_unlike_check": "The bundle takes {cores:,} cores, where `check` estimates {checked:,}: "
    "{why}.",
    "cores_by_options": "its format or the options for its rounding are not the usual ones",
    "cores_by_synapses": "some weights got a second synapse",
    "cores_by_rounding": "its final weights have other zeros or other bits than the first rounding",
    "cores_by_objective": "its layers are spread over more cores, to meet the objective",
    "stays_dense": "Its connections stay Dense, as lava-dl builds them. With Sparse ones, whose "
    "memory is only assumed, the cores come to {cores}: `prune --max-cores` allows them.",
    # The search
    "frames_merged": "Each step gets the mean of {frames} frames of the series. The bundle's own "
    "input coding works it out, on the host.",
    "output_summed": "The last layer gives the sums of its input in place of spikes, which allows "
    "fewer steps. On a chip they are read as a state; --spiking-output keeps the spikes.",
    "goal_is_r2": "For a regression, the search's goal and accuracies are R².",
    "validation_seen": "The validation samples were cut from the training data. If the imported "
    "model was trained on them, its validation accuracy flatters it.",
}
