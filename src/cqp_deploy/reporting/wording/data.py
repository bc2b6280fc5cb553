"""Notes on how data was read."""

WORDS: dict[str, str] = {
    "header_as_sample": "Row {row} of {file} equals its header, and was read as a sample. If files "
    "were joined there, remove such rows.",
    "header_repeated": "Row {row} of {file} equals its header, so such rows were left out.",
}
