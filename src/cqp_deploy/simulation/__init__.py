"""The float and the integer model of a network."""
