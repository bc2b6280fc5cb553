"""Errors, files, limits, progress and text. Nothing here knows about networks."""
