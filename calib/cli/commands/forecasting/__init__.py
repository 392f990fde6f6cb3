"""The commands that forecast, and that score, combine and submit forecasts."""
