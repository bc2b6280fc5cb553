"""Take a spiking neural network to Loihi, and prove it spike for spike in Lava."""
