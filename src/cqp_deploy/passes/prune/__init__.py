"""Scores, and the removal of inputs, neurons and synapses by them."""
