"""Reads users' data: `formats`, `tables`, `parsing` and `cleaning`, in that order."""
