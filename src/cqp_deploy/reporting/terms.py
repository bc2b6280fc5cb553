"""The words that a report uses, for a reader who has not seen the manual."""

TERMS = {
    "Bundle": "The exported folder. It runs the network in Lava without this tool.",
    "Lava": "Intel's framework for Loihi. Here it simulates the chip's integers on a CPU.",
    "Fidelity": "Whether the bundle answers as the network that it was made from.",
    "Rounding-proof": "No product of a weight and an input is rounded, so a chip should add as Lava does.",
    "Dense baseline": "The network before pruning, with all its steps and its input sent on each.",
    "Sent once": "The input travels to the chip on the first step only, and is held there.",
    "Dynamic energy": "What the counted operations cost. It is a range where the costs are assumed.",
    "Static energy": "What the chip draws just by being on, for the time that one inference takes.",
    "Synop": "A synaptic operation: one spike passing through one weight.",
    "Criticality": "How strongly the loss depends on an input. Pruning keeps the critical ones.",
    "T*": "The step after which the answer barely changes.",
    "Period": "The steps from one sample to the next: a power of two, filled up with padding.",
    "Binding": "The resource of a core that is nearest to its limit.",
    "Recall": "The share of a class's samples that get the right answer.",
    "Precision": "The share of the answers for a class that are right.",
}
