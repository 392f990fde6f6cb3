"""A look at a study before it is fitted."""
