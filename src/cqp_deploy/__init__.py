"""Take a spiking neural network to Loihi, and prove it spike for spike in Lava."""

__version__ = "0.1.0"
