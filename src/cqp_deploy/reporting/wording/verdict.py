"""The verdict's warnings, and the remedies for a loss."""

WORDS = {
    # Signs of a loss
    "fell_to_chance": "The score, {ours}, is near chance, and the original's is {theirs}.",
    "score_fell": "The score fell by more than 2 points, from {theirs} to {ours}.",
    "r2_fell": "The score fell from {theirs} to {ours}.",
    "agreement_at_export": "When it was exported, they agreed by {agreement}.",
    "other_classes": " The same holds for {count} more of the classes.",
    "few_decisions_agree": "Only {agreement:.2%} of the decisions are the original's.",
    "values_differ": "The values differ from the original's: R² against them is {agreement:.3f}.",
    "own_agreement": "Two runs of the original agree by {agreement}.",
    "on_random_input": "That is on random input, and real --data may give another figure.",
    "original_at_chance": "The original itself scores little above chance on these samples.",
    "recall_fell": "The recall of class '{name}' fell from {was:.0%} to {now:.0%}.{more}",
    "rounding_differs": "The integer network agrees with its float form by only {agreement}. {cause}",
    "too_few_compared": "Only {samples} samples were compared with the original, which is too few to "
    "tell whether 95% of the answers agree. Give --data with at least 59 test samples.",
    # Causes
    "mostly_lost_to": "The largest cause is {what}. {remedy}",
    "lost_all_over": "It was lost in rounding, where no one cause stands out. That is usual if many "
    "answers are near ties, or if any small change upsets the network. {remedy}",
    "cause_at_export": "Its export found this: {cause}",
    "ask_explain": "To find the cause, run `cqp-deploy explain` on the model, with this data.",
    # Remedies
    "needs_no_remedy": "It is too small to need a remedy.",
    "export_with": "Export with {flags}. In a trial, rounding then changed {after:.1%} of the "
    "decisions, in place of {before:.1%}.",
    "export_values_with": "Export with {flags}. In a trial, rounding then cost {after:.3f} of R², in "
    "place of {before:.3f}.",
    "won_back": "The export wins most of this back by itself, through tuning or finer weights.{outright}",
    "outright": " To avoid it from the start, give {flags}.",
    "keep_all_steps": "Export with --keep steps, which runs every step.",
    "run_whole_series": "The series is longer than the network runs. Give --steps {steps}.",
    "keep_subtraction": "Export with --subtract keep, which takes one more synapse a neuron.",
    "subtract_in_lava": "This format cannot subtract a threshold. Export with --format lava "
    "--subtract keep.",
    "keep_the_exact_form": "Export with --keep {word}, which gives the layer {exact}.",
    "make_room_for_exact_form": "The exact form, {exact}, does not fit. Allow more cores, or "
    "make the network smaller.",
    "keep_more_decays": "Export with --keep decays, which allows a layer 32 different ones.",
    "share_the_decays": "Train the network with at most 32 different decays a layer, and one a channel.",
    "use_graded_spikes": "This chip takes only plain spikes, so the input is rate-coded. Export with "
    "--target loihi2.",
    "no_such_neuron": "No stock Lava process has that neuron. Train the network with neurons that fire "
    "once a step at most, and reset to zero at once.",
    "pool_spikes": "The exact maximum of currents needs graded spikes, in a Lava bundle. Export with "
    "--format lava --target loihi2, or train the network with its max pooling after the neurons.",
    "count_spikes": "Several spikes a step are exact only in a Lava bundle for Loihi 2, and in a layer "
    "that subtracts its threshold, has no feedback, and is not read by its voltage. Otherwise, train "
    "the network with one spike a step and no floor for the voltage.",
    "prune_less": "Prune less: lower --sparsity, or raise --max-cores or --max-fan-in if you set them.",
    "pruned_and_exported": "This model was pruned and then exported, so that figure includes the "
    "export's changes. The report of that run has each of them.",
    "search_for_more": "Ask the search for more: raise --min-accuracy, or lower --max-drop.",
    "start_from_the_original": "An earlier export tuned this model. Export the one that it was made from.",
    "check_the_import": "Our float network already answers differently from your module. If no other "
    "warning says why, please report it.",
    "export_for_this_data": "The bundle was made for other values. Export again, with --data whose "
    "training samples are like these.",
    "file_rounds_input": "The file's own input layer rounds it so, and lava-dl does the same.",
    "limit_the_input": "No flag mended it in a trial. The input's levels and the first weights share "
    "one range: clip the largest inputs, or train the network on rounded input.",
    "calibrate_on_stronger_data": "No flag mended it in a trial. These samples drive the layer far "
    "harder than the training samples do, so train on some like them.",
    "use_longer_time_step": "The chip holds a decay in 4096ths. Train the network with a longer time "
    "step, so that its decays are further from 1.",
    "narrow_the_thresholds": "No flag mended it in a trial. Train the network with one threshold a "
    "layer, which is not far below its voltages.",
    "narrow_the_weights": "No flag mended it in a trial. Train the network with a limit on its largest "
    "weights and biases, or with its weights rounded to 8 bits.",
    # Other signs of failure
    "near_chance": "The score, {score}, is near chance. {why}",
    "test_is_unlike": "On validation samples it is {score}, so the test samples or their labels are "
    "unlike those. Check that all splits were prepared and labelled alike.",
    "data_may_be_unlike": "Check that the model was trained, and that --data is scaled and labelled as "
    "its training data was.",
    "may_be_misread": "The file may be misread, since it does not say how it was fed and read: check "
    "--normalize, --encoding, --steps and --readout.",
    "unlearned": "The network has not learnt these labels. Check that --label-column and --data are "
    "right, or train for more --epochs.",
    "recall_low": "The recall of class '{name}' is only {now:.0%}. {why}{more}",
    "class_is_rare": "That class is rare in the training --data: train on more samples of it.",
    "taken_for": "It is most often taken for '{name}'.",
    "silent_output": "The output layer never fires, so every answer is the same. Its input may be too "
    "weak or too short: check --normalize and --steps. If its voltage is the answer, use --readout voltage.",
    "may_have_seen": "The model may have been trained on these test samples, which would flatter its "
    "score: it was imported, and the data has no test split of its own. Give --data with one, or a file "
    "called test.",
    "constant_input": "Every sample gives the network the same input, so its answers say nothing. Check "
    "that --data holds what it should.",
    "rate_code_clips": "The input spans {low:.3g} to {high:.3g}, and the rate code clips it to 0 and 1. "
    "Scale it with --normalize, or use --encoding direct.",
    "input_made_binary": "The input is rounded to 0 and 1 on its way to the chip, since the training "
    "samples were plain spikes. Export with --keep input.",
    "input_made_coarse": "The input is rounded coarsely, or clipped, on its way to the chip: it changes "
    "by {share:.0%} of its size. The bundle takes multiples of {step:.3g}, up to {most:.3g}. Run "
    "`cqp-deploy explain` on the model, with this data, to see what that costs and what mends it.",
    # Energy
    "more_energy": "By its counted operations, the bundle takes {share:.0%} more energy than the dense "
    "baseline. {why} `cqp-deploy optimize` searches for a cheaper form.",
    "drop_exceeded": "The goal was met on {samples:,} validation samples, but on test data the score "
    "fell by {lost:.2f} points, where {allowed:g} may be lost. Ask for a smaller drop, or give more "
    "validation samples.",
    "padding_costs": "Most of that is for the {padding} steps that fill its period of {period}.",
    "operation_grew": "The largest rise is in the energy for {operation}.",
}
