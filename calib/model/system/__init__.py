"""A finished model as equations, which can be solved, changed, described and stored."""
