"""Bundles: a chip network in another tool's format. Only this and `verification` know Lava."""
