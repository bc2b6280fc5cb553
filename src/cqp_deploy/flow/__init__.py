"""The whole flow: open the sources, run the stages, write the output folder."""
