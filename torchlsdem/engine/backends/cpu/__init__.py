"""Kernels as vector loops, which llvmlite compiles in memory. Start at `vector.py`.

`assembly` writes a loop in LLVM's language, `linking` makes machine code of it, and `routines` runs that on
threads. On a platform where the tests have not run, `proof` first tries all this in a child process.

Sizes and strides are read at each call, so one loop serves every size of data. Threads share out groups of
lanes and each writes its own results, so their number changes no draw.
"""
