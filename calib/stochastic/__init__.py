"""Whole people who move by chance: random numbers, steps, single runs and a particle filter."""
