"""Study files: TOML that names a model, and gives its priors and targets."""
