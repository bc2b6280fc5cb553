"""The kinds of neuron, in floats and in integers. Other stages use what `base.py` offers."""
