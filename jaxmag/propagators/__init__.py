"""One step of dx/dt = p/m, dp/dt = f + W p, where W holds the Lorentz and the Berry force.

Most propagators are splittings. They alternate *drifts*, which move x at fixed p, with *kicks*,
which change p at fixed x, and they differ only in the kick. Read in this order:

- `state.py`, `snapshot.py`: a start, and the state that a run carries.
- `interface.py`: what the time loop knows of a propagator.
- `schemes.py`, `splitting.py`: the lengths of the kicks and drifts, and the loop over them.
- `field_free.py`, `taj.py`, `exp.py`, `exact_kick.py`: one kick each.
- `gyration/`: W as an operator, with the functions of it that kicks need.
- `filtered.py`, `acm.py`, `langevin.py`: the propagators with a step of their own.
- `registry.py`: the list that files and commands go by, and how to add a kick to it.

"The paper" is that of Peters, Tellgren and Helgaker on these propagators, which the README cites.
"""
