"""Whether a network answers as it should: its fidelity to the original, and signs of failure."""
