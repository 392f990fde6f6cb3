"""Quantities, compartments and flows, checked as they are declared."""
