"""Grids, time-stepping schemes, bridges, Gaussian surrogates and simulation."""
