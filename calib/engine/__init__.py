"""Machine code for PyTensor graphs, and the ODE solver that runs it."""
