"""Forecasts from earlier cut-offs, scored against what was then observed."""
