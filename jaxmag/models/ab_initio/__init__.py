"""Models that solve for the electrons at every call, with the London-orbital engine.

Read in this order:

- `hartree_fock`, `fci`: the public classes, which check their arguments and choose a method.
- `interface`: all else that they do as models.
- `electronic_call`: how JAX traces, batches and differentiates a calculation on the host.

The electronic structure itself is in `jaxmag.london`.
"""
