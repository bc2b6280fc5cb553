"""Notes on how data was read."""

_EACH_ROW = "--encoding direct reads each row as a sample."

WORDS: dict[str, str] = {
    # Tables
    "unread_sheets": "In {file}, these sheets were not read: {sheets:quoted}. Name those to read "
    "train and test.",
    "guessed_encoding": "{file} is not Unicode, and its text was guessed to be {encoding}{example}. "
    "If that is garbled, name its --text-encoding, such as cp1251 or gbk.",
    "example": ", as in '{text}'",
    "footer": "Row {row} of {file} was taken for a footer and left out.",
    "header_again": "Row {row} of {file} equals its header, so such rows were left out.",
    "header_as_row": "Row {row} of {file} equals its header, and was read as a sample. If files "
    "were joined there, remove such rows.",
    "label_column": "In {file}, {column} was taken for the label. --label-column changes that.",
    "no_label_column": "In {file}, no column was taken for the label. --label-column changes that.",
    "text_column": "In {file}, {column} holds only text: left out.",
    "time_or_id_column": "In {file}, {column} is a time or an ID, so it is no input. To make it one, "
    "rename it.",
    "rising_input": "The input {column} of {file} looks like a time or a row number, which can give "
    "the labels away. If it is one, give it the title 'time' or 'id', and it is left out.",
    "rows_without_label": "In {file}, rows without a label were left out: {count:,}.",
    "no_series": "In {file}, {ids} does not mark series of one class each, so each row is a sample.",
    "series": "{file} was read as {count:,} series of {steps[0]} steps, one for each value of {ids}. "
    + _EACH_ROW,
    "ragged": "{file} was read as {count:,} series of {steps[0]} to {steps[1]} steps, one for "
    "each value of {ids}. The shorter ones end in zeros. " + _EACH_ROW,
    # Loaders
    "batches_transposed": "The loader's batches have their steps first, and were transposed.",
    "sampler_repeats": "The loader's sampler repeats samples. Each of the {count:,} was taken once, so "
    "that no copy of a training sample is scored.",
    "padded_samples": "The samples have {shortest} to {longest} steps. The shorter ones end in silence.",
    # Axes and gaps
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
    "copies_kept_together": "The data repeats samples. Copies were kept together, so none is in two splits.",
    "new_samples": "The data has changed: {count:,} samples are new to the model. The others stay in "
    "the splits that they were in.",
    "scored_in_training": "{count:,} of the {total:,} scored samples are in the model's training data, "
    "so the score flatters it. Give --data that it has not seen.",
    # Data beside a network
    "random_input": "No data was given, so seeded random input stands in. There is no accuracy, and the "
    "number ranges and the energy hold for that input only. Pass --data for real figures.",
    "output_labels": "The outputs were taken to stand for the labels {labels:list}.",
    "input_range": "After the model's own scaling, the inputs reach {largest:.3g}, where about 1 is "
    "usual. Check that the data has the units that the model was made for (see --normalize).",
    "steering_samples": "The other samples showed how the model is to be read, so they are not scored.",
}
