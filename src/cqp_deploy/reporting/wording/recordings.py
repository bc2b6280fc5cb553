"""Notes on how folders, images and recordings were read."""

_BINNING_FLAGS = "--steps, --window and --events change that."

WORDS: dict[str, str] = {
    "white_strokes": "Transparent images with one grey ink were read as white strokes on black.",
    "laid_on_white": "Transparent images were laid on white.",
    "binned_counts": "Each event recording was binned into {steps} {spans}, as counts of events. "
    + _BINNING_FLAGS,
    "binned_spikes": "Each event recording was binned into {steps} {spans}, as plain spikes, so counts "
    "of events are cut to 0 or 1. " + _BINNING_FLAGS,
    "window": "steps of {ms:g} ms",
    "equal_spans": "equal spans",
}
