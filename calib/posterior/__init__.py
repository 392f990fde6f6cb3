"""A model, its priors and its targets as one problem, and its compiled log density."""
