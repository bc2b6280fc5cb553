"""The whole flow: open the sources, run the stages, write the output folder."""

# Where `train` and `prune` write by default, and so where later commands look first.
TRAINED, PRUNED = "model.safetensors", "pruned.safetensors"
