"""Whether draws can be trusted, and if not why. These are functions of the draws. Start at `verdict.py`."""
