"""What is computed from runs, and from a model at one geometry.

From runs, in reading order:

    arguments    checks of a run, and the choice of its atoms by index or symbol
    invariants   bond lengths, angles, the temperature, and the conserved quantities
    sampling     what a finite series of frames does to a spectrum: windows, and aliasing
    spectrum     `Spectrum`, and the power spectrum of the velocities
    infrared     the spectrum of d mu/dt, by polarization
    thermal      its average over a thermal ensemble, block by block, for `jaxmag infrared`

From one geometry:

    properties   the dipole, the magnetic moment, the Berry charges and the DBOC
    magnetic     the rotational g tensor and the magnetizability

Minima and normal modes are in `harmonic/`, below this room. In shapes, "*runs" are the axes of a
batch of runs, if there is one, and "points" are the wavenumbers of a spectrum.
"""
