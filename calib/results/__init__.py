"""The trace that a fit leaves: how it is made, diagnosed and stored."""
