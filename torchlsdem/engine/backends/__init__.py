"""The ways to run a kernel. A new one subclasses `backend.Backend`, and is an entry of `kernels.BACKENDS`.

`batched` is plain torch. `cpu/` and `cuda/` compile loops, through `llvm/`. `calls` makes such a loop an
operation of autograd, and `operands` tells it where its tensors lie.
"""
