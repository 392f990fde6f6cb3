"""Markov chain Monte Carlo: NUTS and DEMetropolisZ."""
