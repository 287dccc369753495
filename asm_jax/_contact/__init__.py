"""Two hulls: their distance, and their penetration depth if they overlap."""
