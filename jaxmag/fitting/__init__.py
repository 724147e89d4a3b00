"""Sampling a slow model, and fitting or tabulating a fast one from the samples.

A fit is linear least squares on permutationally invariant polynomials, whose form is in
`jaxmag.models.fitted`. Read that room first, and then these files in this order.

The course of a fit:

    driver.py           sample, fit and judge, in one loop
    records.py          the state of a fit, which is also its checkpoint
    settings.py         the checks of the user's arguments
    rules.py            the rules of thumb for the size of a fit; cost.py foresees time and memory

Sampling:

    survey.py           the first look at the model: its minimum, identical atoms and rotors
    planning.py         the geometries and fields of the next round
    exploration.py      Monte Carlo on a rough fit, which finds the shapes below an energy
    sampling.py         working through the planned points, in one electronic state
    computing.py        the one place where the model is called for a list of points
    checkpoints.py      handing the work so far to the caller's writer; this room opens no file

Fitting:

    assembly.py         from the computed points to a surface
    training.py         the weights of the points, and their variables
    symmetry.py         permutations of identical atoms, and the region of the sampled shapes
    dense_fit.py        2 to 4 atoms: the equations for each quantity
    dense_terms.py          whole degrees of terms are added while they help
    least_squares.py        the linear algebra of that choice
    few_body_fit.py     5 to 8 atoms: the equations for each quantity
    few_body_terms.py       the terms are chosen beforehand, by degree and extent

There are two kinds of fit because neither serves all sizes. For water the few-body fit has ten
times the error in the curvature. From six atoms on, a dense fit has too many terms even for a
connection that is linear in the shape. `experiments/two_fits.py` measures both.

Judging:

    judging.py          the errors at held-out points, and the warnings of a poor fit
    minimum.py          the surface's minimum, and the search for a second well

`tabulation.py` stands apart: it puts a spline through a diatomic's points in one field.
"""
