"""The moves of Lu, Chow, Sherwood and Zhu (2015): regularized Brownian bridges, and cross-resolution."""
