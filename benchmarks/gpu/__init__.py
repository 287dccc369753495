"""Compile for a GPU where there is none, and test and time on one where there is."""
