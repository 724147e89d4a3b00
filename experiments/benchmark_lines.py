"""The time for harmonic lines against PySCF's Hessian, on one core; and that of two whole commands,
on two.
"""

import os
import sys
import tempfile
import time

from common import in_new_process, jm, np, use_cores

COMMANDS = {
    "benzene": "modes C6H6 --basis sto-3g --fields 0:20000T:5",
    "levels": "levels HeH+-wide --fields 0:1:101",
}


def hessians():
    use_cores(1)
    from pyscf import gto, lib

    lib.num_threads(1)
    geometry = jm.read_geometry("C2H4")
    model = jm.HartreeFock(geometry.symbols, "6-31G*")
    relaxed = np.asarray(jm.optimize_geometry(model, geometry.positions, field=0.05, minimum=True))
    atoms = list(zip(geometry.symbols, relaxed, strict=True))
    began = time.process_time()
    gto.M(atom=atoms, unit="bohr", basis="6-31G*", verbose=0).RHF().run().Hessian().kernel()
    theirs = time.process_time() - began
    print(f"C2H4/6-31G*: PySCF's real Hessian, which makes no use of symmetry, {theirs:.1f} s")
    distorted = relaxed + 1e-3 * np.random.default_rng(0).normal(size=relaxed.shape)
    for name, positions in (("at its minimum", relaxed), ("distorted to no symmetry", distorted)):
        for orientation in ("free", "fixed"):
            began = time.process_time()
            jm.infrared_lines(model, positions, field=0.05, orientation=orientation, tolerance=0.01)
            ours = time.process_time() - began
            print(
                f"Lines and intensities in 0.05 B0, {name}, {orientation}: "
                f"{ours:.1f} s, ratio {ours / theirs:.1f}"
            )


if __name__ == "__main__":
    parts = sys.argv[1:] or [*COMMANDS, "hessian"]
    os.environ.pop("OMP_NUM_THREADS", None)
    for name in (name for name in COMMANDS if name in parts):
        with tempfile.TemporaryDirectory() as cache:
            line = f"{COMMANDS[name]} --out results/{name} --overwrite"
            _, seconds, memory = in_new_process("-m", "jaxmag", *line.split(), XDG_CACHE_HOME=cache)
        print(f"jaxmag {COMMANDS[name]}: {seconds:.0f} s, {memory:.1f} GB")
    if "hessian" in parts:
        hessians()
