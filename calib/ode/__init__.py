"""Solves differential equations, with exact gradients by the discrete adjoint."""
