"""Notes on how a model was read."""

WORDS: dict[str, str] = {}
