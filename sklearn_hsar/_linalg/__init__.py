"""Sparse linear algebra. Nothing here knows about the statistical model."""
