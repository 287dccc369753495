"""The suitable affine subspace method: its loop, its basis, and its sources of vertices."""
