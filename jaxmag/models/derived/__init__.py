"""Models that are made of other models, to bring them to a measurement.

- `interface.py`: what they take over from the model that knows the field.
- `composite.py`: one model without a field, plus the field's effect from another.
- `matching.py`: the checks that those two are of one molecule.
- `refined.py`: a diatomic with the correction that `refine` has fitted to measured lines.
"""
