"""Running a function of one node over many: `map`, `scan`, small matrices, random numbers, devices and ranks.

It knows no statistics. Start at `kernels.py`. `compiler/` turns a function into loops, and `backends/` runs
them. On small data, `replay` records a whole move's operations once, and repeats them without their Python.
"""
