"""From a torch function of one node to loops that any back end can turn into code.

1. Trace it into a graph of scalars, and of `arrays` for what is too large to unroll: `tracing`, `operations`,
   `graph`. Its functions are in `elementary`, `trigonometry` and `special`.
2. Differentiate that, and split it into a loop for values and one for gradients: `derivatives`, `program`,
   `loops`.
3. Put a loop's work in order, and give its arrays their places: `schedule`.

`interpreter` runs a graph in NumPy, to check that it is the function that was traced.
"""
