"""The tuned path: fast guesses at the final basis, and the way a batch is run."""
