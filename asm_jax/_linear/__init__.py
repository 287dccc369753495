"""Gram matrices and their factors, without LAPACK, whose batched calls can hang jaxlib 0.10."""
