"""Figures of a fit, and the page that shows them with its tables."""
