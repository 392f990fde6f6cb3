"""A fit's plots, and its report."""
