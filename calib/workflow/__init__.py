"""The steps around a fit. Each folder has its result, its computation and its plots."""
