"""What spectroscopists know of a diatomic without a field: its curve, and its lines.

- `headers.py`: the names and the units in a table's header, which both readers share.
- `curves.py`: `read_curve`, which reads `plain_curve.py`'s columns or `duo.py`'s blocks.
- `lines.py`: `read_lines`, which reads `line_table.py`'s columns or `par.py`'s rows.
"""
