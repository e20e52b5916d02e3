"""Runs the notebooks, and fails if a cell does. With --write, stores their outputs in them."""

import argparse
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
parser.add_argument("--write", action="store_true")
options = parser.parse_args()

for path in options.notebooks:
    notebook = nbformat.read(path, 4)
    NotebookClient(
        notebook, timeout=2400, record_timing=False, resources={"metadata": {"path": FOLDER}}
    ).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # Progress lines and other libraries' warnings, which name local paths.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    if options.write:
        nbformat.write(notebook, path)
    print(f"ran {path.name}", flush=True)
