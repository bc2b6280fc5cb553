"""The Lava back end: its export, the program that ships, and verification."""
