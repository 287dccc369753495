"""Two convex sets that are known by their oracles, and may be curved. A query is a set too."""
