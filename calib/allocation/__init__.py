"""Shares vaccine doses among the groups of any model that has a coverage parameter."""
