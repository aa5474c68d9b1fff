"""Nonlinear curves: the catalogue, your own, and the search for their parameters."""
