"""Fits that learn from other fits: of earlier seasons, or of all locations together."""
