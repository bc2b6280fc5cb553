"""Chips as data, and what a network takes from one: cores, energy and time."""
