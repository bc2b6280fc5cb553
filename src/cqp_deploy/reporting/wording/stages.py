"""Notes on what training and the passes changed."""

WORDS: dict[str, str] = {}
