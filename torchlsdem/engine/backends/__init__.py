"""The ways to run a kernel. A new one subclasses `backend.Backend`, and is an entry of `kernels.BACKENDS`."""
