"""Endemic states: an equilibrium, or a cycle that repeats, as a differentiable graph."""
