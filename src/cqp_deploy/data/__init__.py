"""Data sets: built in, or read from the files of users."""
