"""From cells to dates, weeks, numbers and age bands."""
