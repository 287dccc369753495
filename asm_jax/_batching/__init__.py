"""How a batch is run. Nothing here knows what the problems are, or changes an answer."""
