"""Markov moves. Each takes a state, its tuning and the random numbers, and returns a state and a report."""
