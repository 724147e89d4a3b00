"""Runs in files: H5MD, which holds everything, and extended XYZ, which is for viewing.

In the order of reading:

- `saving`: `save`, `load` and `load_settings`, which choose the format by the file's name.
- `h5md`: the layout of an H5MD file, and writing it. `restart` is its group for the last state.
- `stored`: reading an H5MD file, even while it is being written.
- `extxyz`: a run as ASE's `Atoms`, and so as extended XYZ.
- `streaming`: `simulate_to_file`, which writes chunk by chunk.
- `resuming`: the checks before a stored run is taken up again.

`h5md`, `stored` and `resuming` load h5py, so the others import them where they are used.
"""
