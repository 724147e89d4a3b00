"""Scans and normal modes print as a few lines with their numbers."""

import jax
import numpy as np

import jaxmag as jm


def scan_of(wavenumbers, fields, atoms):
    count, modes = wavenumbers.shape
    return jm.ModeScan(
        fields=np.outer(fields, [0.0, 0.0, 1.0]),
        geometries=np.zeros((count, atoms, 3)),
        energies=np.zeros(count),
        alignment=np.zeros(count),
        wavenumbers=wavenumbers,
        intensities=np.zeros((count, modes)),
        polarized=np.zeros((count, modes, 3)),
        modes=np.zeros((count, modes, atoms, 3), complex),
    )


def test_a_small_scan_prints_whole():
    scan = scan_of(np.array([[1405.678], [np.nan]]), [0.0, -0.15], atoms=2)
    assert repr(scan).splitlines() == [
        "ModeScan: 1 mode of 2 atoms at 2 fields, in cm-1",
        "  index     0 B0  -0.15 B0",
        "      0  1405.68       nan",
    ]


def test_a_large_scan_prints_its_corners():
    wavenumbers = np.add.outer(0.01 * np.arange(101), 100.0 * np.arange(36))
    lines = repr(scan_of(wavenumbers, np.linspace(0, 1, 101), atoms=12)).splitlines()
    assert len(lines) == 14 and "36 modes of 12 atoms at 101 fields" in lines[0]
    assert lines[-1].split() == ["35", "3500.00", "3500.01", "...", "3500.99", "3501.00"]


def test_normal_modes_print_alone_batched_and_traced():
    modes = jm.NormalModes(np.array([1.0, 2.0, 3200.5]), np.zeros((3, 1, 3), complex))
    assert repr(modes).startswith("NormalModes: 3 modes of 1 atom\n") and repr(modes).endswith(
        "3200.50"
    )
    batch = jax.tree.map(lambda array: np.stack([array, 2 * array]), modes)
    assert repr(batch).splitlines()[-1].split() == ["2", "3200.50", "6401.00"]
    texts = []
    jax.eval_shape(lambda traced: texts.append(repr(traced)), modes)
    assert "traced, shape (3,)" in texts[0]
    assert "(3, 1, 3)" in repr(jax.tree.map(lambda array: str(array.shape), modes))
