"""Where released classes and functions used to be, so that pickles of them still open.

A pickle names the module of each class that it holds. Whoever moves or renames a class that a
result or a model can hold adds one line to `FORMER_PATHS`.
"""

import importlib
import importlib.util
import sys
from types import ModuleType

from jaxmag.compiler.opaque import Opaque
from jaxmag.harmonic.geometry import optimize_geometry
from jaxmag.harmonic.intensities import InfraredLines, infrared_lines
from jaxmag.harmonic.modes import NormalModes, normal_modes
from jaxmag.harmonic.tracking import ModeScan
from jaxmag.io.runs.extxyz import to_ase
from jaxmag.io.runs.saving import load, load_settings, save
from jaxmag.io.runs.streaming import SavedRun, simulate_to_file
from jaxmag.london.basis_sets.catalogue import BasisSet
from jaxmag.london.methods import Method
from jaxmag.london.molecule import Mole
from jaxmag.models.ab_initio.fci import FCI
from jaxmag.models.ab_initio.hartree_fock import MP2, AbstractSelfConsistent, HartreeFock
from jaxmag.models.ab_initio.interface import AbstractAbInitio
from jaxmag.models.adapter import _Adapter
from jaxmag.models.evaluation import Evaluation, PlanarCurvature
from jaxmag.models.tables.interface import AbstractTable, Samples
from jaxmag.models.tables.planar_diatomic import PlanarDiatomic, heh_plus
from jaxmag.models.tables.spatial_diatomic import SpatialDiatomic
from jaxmag.models.tables.spline import Spline
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.rovibrational.levels import Levels, levels
from jaxmag.rovibrational.lines import QuantumLines, quantum_lines
from jaxmag.simulation.ensembles.ensemble import ensemble
from jaxmag.tuning.tune import Tuning
from jaxmag.upgrades import FirstMolecule
from jaxmag.workflows.fit_surface import fit_surface
from jaxmag.workflows.mode_scan import mode_scan
from jaxmag.workflows.tabulate import tabulate

# The path below `jaxmag` in an earlier release, and what stands for it today.
FORMER_PATHS: dict[str, object] = {
    "analysis.geometry.optimize_geometry": optimize_geometry,
    "analysis.infrared.InfraredLines": InfraredLines,
    "analysis.infrared.infrared_lines": infrared_lines,
    "analysis.mode_scan.ModeScan": ModeScan,
    "analysis.mode_scan.mode_scan": mode_scan,
    "analysis.modes.NormalModes": NormalModes,
    "analysis.modes.normal_modes": normal_modes,
    "io.atoms.to_ase": to_ase,
    "io.runs.load": load,
    "io.runs.load_settings": load_settings,
    "io.runs.save": save,
    "io.streaming.SavedRun": SavedRun,
    "io.streaming.simulate_to_file": simulate_to_file,
    "io.surfaces.fit_surface": fit_surface,
    "io.surfaces.tabulate": tabulate,
    "london.catalogue.BasisSet": BasisSet,
    "london.method.Method": Method,
    "london.molecule.Molecule": Mole,
    "london.solve.Molecule": FirstMolecule,
    "models.ab_initio.AbstractAbInitio": AbstractAbInitio,
    "models.diatomic_table.AbstractTable": AbstractTable,
    "models.diatomic_table.Samples": Samples,
    "models.fci.FCI": FCI,
    "models.functions._Adapter": _Adapter,
    "models.hartree_fock.AbstractSelfConsistent": AbstractSelfConsistent,
    "models.hartree_fock.HartreeFock": HartreeFock,
    "models.hartree_fock.MP2": MP2,
    "models.interface.Evaluation": Evaluation,
    "models.interface.PlanarCurvature": PlanarCurvature,
    "models.opaque.Opaque": Opaque,
    "models.planar_diatomic.PlanarDiatomic": PlanarDiatomic,
    "models.planar_diatomic.heh_plus": heh_plus,
    "models.spatial_diatomic.SpatialDiatomic": SpatialDiatomic,
    "models.spline.Spline": Spline,
    "models.surface.Samples": Samples,
    "quantum.levels.Levels": Levels,
    "quantum.levels.levels": levels,
    "quantum.lines.QuantumLines": QuantumLines,
    "quantum.lines.quantum_lines": quantum_lines,
    "simulation.ensemble.ensemble": ensemble,
    "simulation.snapshot.Snapshot": Snapshot,
    "tuning.result.Tuning": Tuning,
}


def _module(name: str) -> ModuleType:
    """The module of that name, or an empty one in its place if it is gone."""
    if name in sys.modules:
        return sys.modules[name]

    parent_name, _, last_name = name.rpartition(".")
    parent = _module(parent_name)
    parent_is_package = "__path__" in vars(parent)
    if parent_is_package and importlib.util.find_spec(name) is not None:
        return importlib.import_module(name)

    stand_in = ModuleType(name, "A module of an earlier release: see `jaxmag.moved`.")
    sys.modules[name] = stand_in
    setattr(parent, last_name, stand_in)
    return stand_in


def restore_former_paths() -> None:
    """Let every former path be imported again."""
    for path, successor in FORMER_PATHS.items():
        module_name, _, name = f"jaxmag.{path}".rpartition(".")
        setattr(_module(module_name), name, successor)
