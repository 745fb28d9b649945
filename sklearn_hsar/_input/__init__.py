"""From users' X, y and W to clean arrays, and from rows to units. Below this layer are arrays."""
