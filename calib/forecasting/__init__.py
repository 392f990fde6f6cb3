"""Runs a fit past its data, under scenarios."""
