"""Input files."""
