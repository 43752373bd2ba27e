"""Where chains start, and what warm-up learns. Start at `warmup.py`, which lists its stages in order.

force      the gradient of a log density
level      the value toward which a state is drawn. With a random effect, each subject has its own
solution   a mode of the posterior, with the region about it in which a chain stays
stand-in   a Gaussian approximation. It shapes proposals and coordinates, and never the target
verdict    what a finished run says of its convergence (`diagnostics/verdict.py`)
"""
