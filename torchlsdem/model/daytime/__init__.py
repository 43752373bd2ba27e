"""Day and night as an input: `inputs.daytime` is 1 by day and 0 by night. `choice.py` picks the kind."""
