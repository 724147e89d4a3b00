"""Models: the energy, the forces and the Berry curvature of nuclei in a magnetic field.

Read these first, since they are all that the rest of the package knows of a model:

- `evaluation.py`: a model's answer at one geometry.
- `interface.py`: `AbstractModel`, the base of every model.

The kinds of model do not depend on the order of reading:

- `functions.py` and `phase_space.py`: from a user's JAX functions.
- `ase_calculator.py` and `neighbor_list.py`: from ASE and from JAX-MD.
- `ab_initio/`: Hartree-Fock, MP2 and FCI with London orbitals, computed at every step.
- `surface.py`: the base of the fast models that are made from samples of a slow one. They are the
  diatomics on splines in `tables/`, and the polynomials in `fitted/`. `curve.py` is a user's
  potential curve, without a field.
- `derived/`: models that are made of others, to bring them to a measurement.

These serve the code that uses a model:

- `adapter.py`: accepts any object that has the members of a model.
- `probe.py`: asks for single points from NumPy code, and stays in one electronic state.
- `input_mistakes.py`: notices wrong units and a wrong order of the atoms.
- `masses.py`: the masses of an isotopologue.
- `names.py`: a model's formula, atom labels and method, for titles.
"""
