"""Two convex sets, which may be curved. A query is a set too."""
