"""Kernels for NVIDIA's GPUs, with no toolkit and no C compiler. Start at `fused.py`.

`threads` writes a loop as a kernel in LLVM's language, and `ptx` turns that into PTX, which the `driver`
compiles for its own GPU. `launches` lays the threads out and starts them. `first_use` compares each kernel
with plain torch, and `graphs` captures a move or a whole sweep.

No thread reads what another writes, so kernels have no barriers or atomics, and always give the same bits.
"""
