"""The model language: dimensions, compartments, flows, time functions and outputs."""
