"""Notes on how data was read."""

_EACH_ROW = "--encoding direct reads each row as a sample."

WORDS: dict[str, str] = {
    # Tables
    "no_tables": "In {file}, these sheets hold no table, and were not read: {sheets:quoted}.",
    "rows_above": "In {file}, these rows were taken for titles or units, and left out: {rows:list}.",
    "empty_columns": "In {file}, these columns are empty, and were left out: {titles:quoted}.",
    "guessed_encoding": "{file} is not Unicode, and its text was guessed to be {encoding}{example}. "
    "If that is garbled, name its --text-encoding, such as cp1251 or gbk.",
    "example": ", as in '{text}'",
    "footer": "Row {row} of {file} was taken for a footer and left out.",
    "header_again": "Row {row} of {file} equals its header, so such rows were left out.",
    "header_as_row": "Row {row} of {file} equals its header, and was read as a sample. If files "
    "were joined there, remove such rows.",
    "label_column": "In {file}, {column} seems to be the label, and was taken for it. "
    "--label-column changes that.",
    "no_label_column": "In {file}, no column was taken for the label. --label-column changes that.",
    "text_column": "In {file}, {column} holds text that is no input, and was left out.",
    "category_column": "In {file}, {column} holds categories. Each is an input of 0 or 1: "
    "{values:quoted}.",
    "unseen_category": "In {file}, {column} has categories that the training data lacks, in {count:,} "
    "of its rows: {values:quoted}. Those rows were read as having no category. Correct their "
    "spelling, or train again on data that has them.",
    "alike_categories": "In {file}, {column} has categories that differ only in spelling, and each "
    "became an input: {values:quoted}. If they are the same, spell them alike.",
    "category_order": "The model does not say which input is which category of {file}. The numbers "
    "were put first, and then each column's categories in sorted order, as pandas' get_dummies does. "
    "If it was trained otherwise, give its inputs as numbers.",
    "tells_the_label": "In {file}, {column} has one category for each label, so it gives the labels "
    "away. If it will not be known when the model is used, remove it.",
    "split_column": "In {file}, {column} names splits, but it was not used to split the rows. Put "
    "each split in a file of its own, such as train.csv and test.csv.",
    "column_with_units": "In {file}, {column} was left out, because its numbers have units, as in "
    "'{example}'. To make it an input, remove the units.",
    "many_categories": "In {file}, {column} was left out, because it has more than {most} "
    "categories. To make it an input, merge them into fewer.",
    "time_or_id_column": "In {file}, {column} is a time or an ID, so it is no input. To make it one, "
    "rename it.",
    "rising_input": "The input {column} of {file} looks like a time or a row number, which can give "
    "the labels away. If it is one, give it the title 'time' or 'id', and it is left out.",
    "rows_without_label": "In {file}, rows without a label were left out: {count:,}.",
    "times_unread": "In {file}, the times in {column}, such as '{example}', could not be read, so each "
    "series keeps the order of its rows. Write them as numbers, or as in 2024-01-13T10:00:05.",
    "times_uneven": "In {file}, {column} jumps in {count:,} places, as from {before} to {after}. Each "
    "row became one step, so the steps are not evenly spaced. Add the missing rows, or resample the series.",
    "label_is_one_hot": "In {file}, the label {column} and the inputs {others:quoted} look like one "
    "label with a column for each class, so those inputs give it away. Join them into one column.",
    "no_series": "In {file}, {ids} does not mark series of one class each, so each row is a sample. "
    "For series with a class on every step, use --readout class-every-step.",
    "series": "{file} was read as {count:,} series of one length, {steps[0]} steps, one for each "
    "value of {ids}. " + _EACH_ROW,
    "ragged": "{file} was read as {count:,} series of {steps[0]} to {steps[1]} steps, one for "
    "each value of {ids}. The shorter ones end in zeros. " + _EACH_ROW,
    # Loaders
    "batches_transposed": "The loader's batches have their steps first, and were transposed.",
    "sampler_repeats": "The loader's sampler repeats samples. Each of the {count:,} was taken once, so "
    "that no copy of a training sample is scored.",
    "padded_samples": "The samples have {shortest} to {longest} steps. The shorter ones end in silence.",
    "loader_shuffles": "The loader draws its samples in a random order. They were read in the order "
    "of its data set instead, and answers come in that order.",
    "last_batch_kept": "The loader has drop_last set, which would lose {count:,} samples. They were "
    "read too.",
    "sampler_takes_some": "The loader's sampler takes {count:,} of its data set's {total:,} samples. "
    "Only those were read.",
    "own_loader": "This {name} makes its batches in its own way, and it shuffles or drops samples. "
    "So answers may not line up with its data set. Turn off shuffle and drop_last.",
    "stream_varies": "The IterableDataset starts with another sample each time, so these answers "
    "cannot be matched to its samples. Turn off its shuffling, or give a list of the samples.",
    "random_samples": "The {split} samples change at random each time that they are read, as with "
    "augmentation. One draw of each was taken, and all figures hold for that draw.",
    "may_be_batches": "Each item of the list has {count:,} rows and as many whole-number labels, and was "
    "read as one series with a target on each step. If the items are batches, join them first.",
    "part_left_out": "Of each sample, '{name}' was taken for {what}, and is not used.",
    "part_as_label": "Of each sample, '{name}' was taken for the label.",
    "only_describe": "In {source}, these arrays only describe the data, and are not used: "
    "{names:quoted}.",
    "classes_renumbered": "A data set numbers its classes as {titles:quoted}. Its labels were "
    "renumbered by name, to match {known:quoted}.",
    "other_titles": "A data set calls its classes {titles:quoted}, but the training data had "
    "{known:quoted}. They were matched by their numbers. If they are the same, name them alike.",
    "fewer_titles": "The data set numbers only the classes {titles:quoted}, but the network has "
    "{outputs} outputs. If a class is missing, all later labels are wrong. Give it the training "
    "data's class_to_idx.",
    # Axes and gaps
    "padded_inputs": "The samples differ in size on an axis that is not read as time, and were padded "
    "with zeros to the shape {shape}. Give them all one size.",
    "blurred": "In {source}, {what} varies by so little for its size that 32-bit floats lose the "
    "differences. Subtract its offset, or rescale it.",
    "steps_first": "The array of shape {shape} was read as steps × samples × inputs.",
    "steps_last": "Samples of shape {shape} were read with their steps last.",
    "read_as_steps": "Samples of shape {shape} were read as steps × inputs. --encoding direct reads "
    "them the other way.",
    "read_as_images": "Samples of shape {shape} were read as static images. --encoding spikes reads "
    "them the other way.",
    "channels_moved": "The samples are {given}, and the model's were {own}. Their channels were moved "
    "to match.",
    "gaps_filled": "In {count:,} of {total:,} samples, gaps were filled with that input's median.",
    "gaps_dropped": "{count:,} of {total:,} samples have gaps, and were left out.",
    # Splits
    "sample_order": "The samples are in this order: {splits}.",
    "no_labelled_training": "The data has no labelled training samples, or too few, so nothing is "
    "tuned on labels. Its inputs set the number ranges.",
    "test_set_aside": "The data has no labelled test split, so {count:,} samples were set aside as one.",
    "copies_left_out": "The data repeats samples. So that none is in two splits, {count:,} copies of "
    "the {split} samples were left out.",
    "new_samples": "The data has changed: {count:,} samples are new to the model. The others stay in "
    "the splits that they were in.",
    "scored_in_training": "{count:,} of the {total:,} scored samples are in the model's training data, "
    "so the score flatters it. Give --data that it has not seen.",
    "splits_overlap": "{count:,} of the {total:,} {later} samples are also {earlier} samples, so the "
    "{later} score flatters the model. Give splits that share no sample, or give all the data as one.",
    "some_equal": "{count:,} of the {total:,} {later} samples equal a {earlier} sample, which may be "
    "by chance.",
    "split_unused": "These splits of the data were not used: {splits:quoted}. Give labels with every "
    "split, and at least 10 training samples.",
    "may_be_no_class": "The label '{label}' was read as a class. If it marks samples that have no label, "
    "remove those samples. If it is a class, give it another name.",
    "labels_withheld": "Every {split} sample has the label '{label}', which no training sample has. So "
    "those labels were taken to be withheld, and are not used.",
    "classes_untrained": "The {split} samples have classes that no training sample has: "
    "{names:quoted}. Check that all splits name and number their classes alike.",
    "classes_missing": "The {split} samples lack these classes of the training data: {names:quoted}. "
    "Their score says nothing about those. Check that all splits name and number their classes alike.",
    "classes_unscored": "No scored sample is of these classes: {names:quoted}.",
    "other_scale": "The {split} samples usually reach {size:.3g}, but the training samples "
    "{usual:.3g}. Scale all splits alike.",
    # Data beside a network
    "other_class_order": "The data seems to number its classes in another order than the network: it "
    "mostly answers {pairs:list}. In the network's order, the accuracy would be {score:.1%}. Label "
    "each sample with the number of its output, counted from 0.",
    "answered_as": "'{answer}' for '{label}'",
    "series_long": "The samples have {given:,} steps, but the network was made for {steps:,}, so the "
    "rest of each is cut. To keep all of it, give the model --steps {needed}; a bundle must be "
    "exported again with that.",
    "series_short": "The samples have {given:,} steps, but those that the network was made for had at "
    "least {usual:,}. It runs on in silence up to step {steps:,}, which can change its answers. To "
    "stop where they end, give the model --steps {needed}; a bundle must be exported again with that.",
    "series_padded": "The samples have {given:,} steps, and the network runs on in silence up to "
    "step {steps:,}.",
    "random_input": "No data was given, so seeded random input stands in. There is no accuracy, and the "
    "number ranges and the energy hold for that input only. Pass --data for real figures.",
    "output_labels": "The outputs were taken to stand for the labels {labels:list}.",
    "unlike_training": "After the model's own scaling, {what}, unlike its training samples. Give the data "
    "in the units that the model was trained on.",
    "far_too_large": "a typical sample reaches {usual:.3g}",
    "barely_varying": "no input varies by more than {spread:.2g} from sample to sample",
    "input_range": "After the model's own scaling, the inputs reach {largest:.3g}, where about 1 is "
    "usual. If the model was made for other units, convert the data, or import it with --normalize.",
    "steering_samples": "The other samples showed how the model is to be read, so they are not scored.",
}
