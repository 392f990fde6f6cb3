"""R0, Rt and the next-generation matrix, derived from the flows."""
