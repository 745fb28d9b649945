"""Fitted models: the one interface, and the plain models behind it."""
