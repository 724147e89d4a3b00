"""Run the notebooks in a Jupyter kernel, and store their outputs: `python docs/notebooks/refresh.py
[NOTEBOOK...]`.

Lines of progress are left out and the pictures are reduced to a palette, so that the files stay
small.
"""

import argparse
import base64
import io
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

COLOURS = 128


def with_palette(encoded_png: str) -> str:
    picture = Image.open(io.BytesIO(base64.b64decode(encoded_png))).convert("RGB")
    smaller = io.BytesIO()
    picture.quantize(COLOURS, method=Image.Quantize.FASTOCTREE).save(smaller, "PNG", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


def is_progress(output: nbformat.NotebookNode) -> bool:
    """A line of progress is the only display that is plain text alone."""
    return output.output_type == "display_data" and list(output.data) == ["text/plain"]


def refresh(path: Path, folder: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    metadata = nbformat.from_dict(dict(notebook.metadata))
    resources = {"metadata": {"path": folder}}
    NotebookClient(
        notebook, timeout=None, record_timing=False, coalesce_streams=True, resources=resources
    ).execute()
    notebook.metadata = metadata  # without the details of this Python
    for cell in notebook.cells:
        if cell.cell_type != "code":
            continue
        cell.outputs = [output for output in cell.outputs if not is_progress(output)]
        for output in cell.outputs:
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = with_palette(output.data["image/png"])
    nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "notebooks", nargs="*", type=Path, default=sorted(Path(__file__).parent.glob("*.ipynb"))
    )
    parser.add_argument(
        "--folder",
        type=Path,
        help="where they run and keep their files; by default a temporary one",
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for path in arguments.notebooks:
            refresh(path, arguments.folder or Path(scratch))
