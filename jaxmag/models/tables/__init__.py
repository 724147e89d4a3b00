"""Diatomics whose energy and Berry curvature are splines over the bond length.

Read `spline.py`, then `interface.py` for what the two kinds of table share, and then:

- `planar_diatomic.py`: the paper's model, whose bond stays perpendicular to the field.
- `spatial_diatomic.py`: a bond at any angle to the field.

An evaluation is so cheap that XLA's overhead decides its time. So the formulas are cut into small
steps marked `computed_once` (see `compiler/xla.py`), which changes no value. Time a sweep before
and after moving one of these cuts.
"""
