"""NUTS on a network that has learnt the modelled observations, corrected by true solves."""
