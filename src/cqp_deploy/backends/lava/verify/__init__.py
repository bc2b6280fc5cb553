"""Run a bundle in real Lava, in another interpreter, and compare it with PyTorch."""
