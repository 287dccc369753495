"""Linear constraints, as the cone problem that is their dual."""
