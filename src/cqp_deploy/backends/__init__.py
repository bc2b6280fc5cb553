"""A chip network in another tool's format. Only this package knows Lava."""
