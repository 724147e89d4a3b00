"""Runs: from the arguments of `simulate` or `sweep` to a `Trajectory`.

A *step* is one of the propagator, a *frame* is a state that is saved, and a *chunk* is the part of
a run that one call of compiled code computes. `simulate.py` takes a call through these files:

- `request.py`: check what all runs share.
- `layout.py`: give each run its start and its field.
- `begin.py`: evaluate the model at each start.
- `chunks.py` or `transformed.py`: call the time loop, in chunks paced by the clock, or under a
  transformation of JAX as a whole.
- `collect.py`, `trajectory.py`: the result.

`loop.py` is the time loop, with `divergence.py` to tell a blow-up and `checkpoints.py` for reverse
mode. They are written for a single run, and `batching.py` applies them to a batch from outside.
`memory.py` refuses output that cannot fit, and `progress.py` with `progress_lines.py` shows how far
work has come. `ensembles/` samples starts.
"""
