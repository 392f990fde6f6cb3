"""What can be worked out from finished runs."""
