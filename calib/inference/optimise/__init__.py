"""Finds the modes of the posterior, and starting points beside them."""
