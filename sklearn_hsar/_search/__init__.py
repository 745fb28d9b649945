"""Maximising a smooth function on a box, in any number of coordinates. It knows nothing of W."""
