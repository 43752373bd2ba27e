"""Dates, clock times and durations: from the cells of a table to model time, and back."""
