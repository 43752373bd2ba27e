"""Running a function of one node over many: `map`, `scan`, small matrices, random numbers, devices and ranks.

It knows no statistics. Start at `kernels.py`.
"""
