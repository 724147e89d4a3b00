"""Minima, Hessians, normal modes and their infrared lines in a magnetic field.

This room asks a model for single points, through a `Probe`, and works in NumPy. In reading order:

    rigid_body     Eckart translations and rotations, and the vibrations that they leave
    minimiser      BFGS with a trust radius, for the shape and for the orientation in the field
    geometry       `optimize_geometry`, and the checks of a minimisation's end
    fragments      whether a molecule has dissociated
    hessian        the Hessian and the atomic polar tensor
    point_group    the symmetry that spares displacements in an ab initio Hessian
    modes          `normal_modes`: the gyroscopic eigenvalue problem, with zero and imaginary modes
    polarization   the sigma and pi components about the field
    intensities    `infrared_lines`: double-harmonic intensities
    alignment      the energy as a function of the orientation in the field
    scan           the minimum and its lines, at one field after another
    tracking       `ModeScan`: each line followed through the fields by maximum overlap
    splitting      the first-order vibrational Zeeman effect
    mode_printing  how wavenumbers are shown, and how many of their digits are sound

`mode_scan` itself is in `workflows/`, since it can save and resume.

In shapes, "coordinates" are the 3N Cartesian ones, in the order x, y, z of the first atom, then of
the second, and so on. "Mass-weighted" displacements are multiplied by the square root of the mass.
"""
