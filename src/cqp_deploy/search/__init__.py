"""The search for the least energy at a given accuracy."""
