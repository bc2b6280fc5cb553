"""From a float network to the integers of the chip."""
