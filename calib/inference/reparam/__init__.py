"""Changes of variables, learnt in warm-up, that make the posterior easier to sample."""
