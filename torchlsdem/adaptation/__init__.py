"""Where chains start, and what warm-up learns. Start at `warmup.py`, which lists its stages in order."""
