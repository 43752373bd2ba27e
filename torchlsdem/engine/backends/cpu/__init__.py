"""Kernels as vector loops, which llvmlite compiles in memory. Start at `vector.py`.

`assembly` writes a loop in LLVM's language, from `instructions` and the `subroutines` for arrays. `linking`
makes machine code of it, which `disk` keeps. `routines` runs that on threads, and `calls` makes it an
operation of autograd. On a platform where the tests have not run, `proof` first tries all this in a child
process.

Sizes and strides are read at each call, so one loop serves every size of data. Threads share out groups of
lanes and each writes its own results, so their number changes no draw.
"""
