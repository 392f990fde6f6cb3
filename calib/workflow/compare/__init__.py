"""Compares candidate models by their likelihood contributions."""
