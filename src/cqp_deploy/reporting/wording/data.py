"""Notes on how data was read."""

WORDS: dict[str, str] = {}
