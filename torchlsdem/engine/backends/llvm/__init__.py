"""What the CPU's and the GPU's back ends share: a loop in LLVM's assembly language, and a cache of code.

`writer` puts a loop's sections in order, from `instructions` and the `subroutines` for arrays.
"""
