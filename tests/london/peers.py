"""PySCF on the very basis sets that jaxmag reads."""

import basis_set_exchange as bse
import numpy as np
from pyscf import gto, scf


def pyscf_molecule(symbols, positions, basis, *, charge=0, spin_projection=0):
    shells = {symbol: gto.parse(bse.get_basis(basis, elements=[symbol], fmt="nwchem")) for symbol in set(symbols)}
    atoms = list(zip(symbols, np.asarray(positions).tolist(), strict=True))
    return gto.M(atom=atoms, basis=shells, unit="bohr", charge=charge, spin=round(2 * abs(spin_projection)), verbose=0)


def pyscf_solution(*arguments, **options):
    """The energy and the forces at zero field."""
    solver = scf.HF(pyscf_molecule(*arguments, **options))
    solver.run(conv_tol=1e-13, conv_tol_grad=1e-8, max_cycle=200)
    assert solver.converged
    return solver.e_tot, -solver.nuc_grad_method().kernel()
