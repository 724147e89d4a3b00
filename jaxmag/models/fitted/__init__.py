"""A molecule of 2 to 8 atoms at every field in a range, as polynomials of invariants."""
