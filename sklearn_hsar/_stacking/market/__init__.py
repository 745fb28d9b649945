"""The market: which column dates the sales, and how prices move with it."""
