"""Surrogate-gradient training, shared by every stage that changes weights."""
