"""What lets a fit that was stopped go on to the same draws."""
