"""The only room that knows how XLA compiles, and what JAX does inside.

No physics is here, and nothing here changes a value. Read in this order:

- `xla.py`: the hints that make loops over tiny arrays fast. A formula needs no other file.
- `callback.py`: calls from compiled code to Python, which Ctrl-C can interrupt.
- `opaque.py`: how `jit` recognises a user's function or object by its contents.
- `jax_errors.py`: the errors of JAX that can be told apart only by their words.
- `prunable_call.py`: a primitive for a call to Python that does less if fewer results are read.
- `deferred.py`: a primitive for a derivative that is compiled only when it is used.
- `kernels.py`: two primitives for JAX before 0.12, which go when those releases are dropped.
"""
