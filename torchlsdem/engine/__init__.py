"""Running a function of one node over many: `map`, `scan`, small matrices, random numbers, devices and ranks.

It knows no statistics. Start at `kernels.py`.

The vector engine's stages:

1. Trace a function into a graph of scalars, with small matrices unrolled: `tracing`, `operations`, `graph`.
2. Differentiate it, and split it into a loop for values and one for gradients: `derivatives`, `program`.
3. Emit and compile each, with what is the same along a lane computed once: `assembly`, `elementary`,
   `machine`, `compiler`, `dialects`, `object_files`.
4. Call it on tensors, as an operation of autograd: `vectorized`.

On a platform where the tests have not run, `proof` first tries the compiler in a child process.

Sizes and strides are read at each call, so one loop serves every size of data. Threads share out groups of
lanes and each writes its own results, so their number changes no draw. On small data, `replay` records a
whole move's operations once, and repeats them without their Python.
"""
