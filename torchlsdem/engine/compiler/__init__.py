"""From a torch function of one node to loops that any back end can turn into code.

1. Trace it into a graph of scalars, with small matrices unrolled: `tracing`, `operations`, `elementary`,
   `graph`.
2. Differentiate that, and split it into a loop for values and one for gradients: `derivatives`, `program`,
   `loops`.

`interpreter` runs a graph in NumPy, to check that it is the function that was traced.
"""
