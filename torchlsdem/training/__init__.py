"""Point estimates by stochastic gradients: the objective, the loop that minimizes it, and its result."""
