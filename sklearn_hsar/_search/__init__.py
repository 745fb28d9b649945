"""Maximising a smooth function of two coordinates on a box. It knows nothing of W."""
