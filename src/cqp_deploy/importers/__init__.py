"""Other tools' models, chosen by content. No code in a file is ever run."""
