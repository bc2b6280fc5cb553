"""Notes on a bundle, its fit and its price."""

WORDS = {
    "file_changed": "{name} has changed since the export.",
    "wide_convolution": "Layer '{layer}' convolves an input of {columns} columns. From {limit} up, "
    "Intel's compiler warns that a chip may drop spikes from the columns near each multiple of "
    "{limit}. Lava's simulator drops none.",
    "too_many_adapters": "On a board it needs {needed} adapters, and a chip has only {cores} "
    "embedded cores to run them. The last layer's voltages are read by one adapter for each pair of "
    "decays: give its neurons the same decays, or read their spikes.",
    "graded_untried_on_chip": "Its graded layers are Lava's GradedReluVec. We know of no public "
    "record of that process on a chip.",
}
