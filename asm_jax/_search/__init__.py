"""Fast guesses at the final basis, their check, and the choice of a path for each shape."""
