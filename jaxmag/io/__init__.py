"""Files in and out.

The foundations, which know no chemistry:

- `text`: decoding, splitting and reading the numbers of the text files that people make.
- `files`: writing a file whole or not at all, and small JSON documents with a version.
- `journal`: all-or-nothing changes to a large file, and keeping a second writer out. `lease` does
  the latter on a file system without locks.
- `same_work`: the check that interrupted work is resumed with the same model and settings.

The formats, each of which can be read by itself:

- `geometry/`: molecules, from files of other programs or by name.
- `runs/`: trajectories, in H5MD and extended XYZ.
- `surfaces`: surface files. Their entries are in `fitted` and `tabulated`, which share `spin`.
- `table`: users' tables of a diatomic's energy and Berry charges.
- `propagators`: tuned propagators.
- `scans`: normal modes over a range of fields.
"""
