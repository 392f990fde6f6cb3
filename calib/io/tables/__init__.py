"""Finds the table in a grid, and turns its selected rows into dated records."""
