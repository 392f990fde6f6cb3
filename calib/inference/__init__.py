"""From a model, priors and targets to posterior draws."""
