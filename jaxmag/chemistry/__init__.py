"""What is known of a molecule without any model.

Each file needs only those before it:

- `elements.py`: symbols, nuclear charges and the masses of isotopes.
- `bond_graph.py`: the bonds of a geometry, and the torsions about them.
- `isotopologues.py`: which atom each of a list of isotopes is meant for.
- `formulas.py`: formulas such as HeH+ or D2O, and labels of atoms.
- `method_names.py`: names such as RHF/cc-pVDZ.
"""
