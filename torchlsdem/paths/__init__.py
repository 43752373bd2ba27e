"""Grids, the Euler density, bridges, Gaussian surrogates and simulation."""
