"""Particle marginal Metropolis-Hastings, for stochastic models."""
