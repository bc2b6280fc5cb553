"""Neurons that are written by hand. They are known by what they do, and not by their names.

finding   which thresholds on a tape are the steps of one group of neurons
spikes    which tensors are nothing but the result of such a threshold
marking   the same tape, with those neurons' spikes and voltages marked as a framework's are
piece     the calls between the weights and a group's threshold, as a program that we can drive
filters   a synaptic filter before the weights, which becomes the neurons' own
fitting   the kind of neuron, and its constants, that answer as such a program does
bounded   the same for neurons that clip their voltage or their count
reading   joins these to the layers before them
"""
