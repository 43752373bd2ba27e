"""Dynamics, the measurement model, formulas and priors."""
