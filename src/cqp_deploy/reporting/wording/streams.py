"""Notes on streams."""

_IN_A_ROW = (
    "When {count} recordings follow each other with no reset, the stream scores {joined} on "
    "{samples:,} test recordings, against {from_rest} when each starts from rest."
)

WORDS = {
    "stream_frames_merged": "The chip takes one step for every {frames} frames, on their mean, and "
    "its answer stands until the next step. Give the frames at their own rate: the bundle and "
    "`Runner` merge them.",
    "in_a_row": _IN_A_ROW,
    "worse_in_a_row": _IN_A_ROW + " What one recording leaves in the neurons changes the answers "
    "on the next. If your signal also changes so abruptly, train on longer recordings with a label "
    "on every step, or reset the stream where it changes. If it does not, score the stream on one "
    "long recording with `evaluate`.",
    "input_clipped": "Some input is beyond the range that the stream was exported for, which is "
    "{low:.3g} to {high:.3g} after its scaling, and is clipped. Check its scale, or export the model "
    "again with such data.",
    "may_overflow": "The chip's ranges hold this data, but stronger input can overflow them in "
    "{layers:quoted}. Runner and predict report an overflow; Lava and a chip do not. Faster leaks "
    "or smaller weights would rule one out.",
    "overflowed": "A value has left the chip's range in {layers:quoted}, so from here on the scores "
    "are not the network's. Reset the stream. Faster leaks or smaller weights would rule this out.",
    "stream_overflows": "With no reset, this data overflows the chip's ranges in "
    "{layers:quoted}, so the answers are not the network's. Export with a larger --headroom, or "
    "train the model with faster leaks.",
}
