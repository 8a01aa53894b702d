"""Run notebooks, and store them with their results in the form that is committed.

    python notebooks/refresh.py notebooks/NAME.ipynb [...]

That form has no timestamps and no progress bars, and its pictures have 256 colours, which makes
them far smaller. A notebook that fails or warns is left as it was.
"""

import argparse
import base64
import io
import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

COLOURS = 256
# A back end from the caller's shell would drop every picture.
KERNEL_VARIABLES = {"MPLBACKEND": "module://matplotlib_inline.backend_inline", "TQDM_DISABLE": "1"}


def shrink_picture(encoded: str) -> str:
    """Reduce a PNG file in base 64 to a palette, and drop its metadata."""
    picture = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    reduced = picture.quantize(COLOURS, Image.Quantize.FASTOCTREE)
    file = io.BytesIO()
    reduced.save(file, "PNG", optimize=True)
    return base64.b64encode(file.getvalue()).decode("ascii")


def refresh(path: Path) -> None:
    """Run one notebook in its own folder, and write it back."""
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, record_timing=False, coalesce_streams=True)
    client.execute(cwd=str(path.parent), env=os.environ | KERNEL_VARIABLES)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":  # a warning would also store this machine's paths
                sys.exit(f"{path} was not stored, as it warns:\n{output.text}")
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = shrink_picture(output.data["image/png"])
    nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="+", type=Path)
    for path in parser.parse_args().notebooks:
        refresh(path)
