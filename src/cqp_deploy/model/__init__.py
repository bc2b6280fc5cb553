"""The frozen types that pass between stages, and their files."""
