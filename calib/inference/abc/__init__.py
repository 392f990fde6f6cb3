"""Approximate Bayesian computation, by rejection or sequentially."""
