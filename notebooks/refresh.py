"""Run the notebooks and save their outputs, with pictures of few colours so that they stay small."""

import base64
import io
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
from PIL import Image


def smaller(picture):
    saved = io.BytesIO()
    image = Image.open(io.BytesIO(base64.b64decode(picture))).convert("RGB")
    image.quantize(64, Image.Quantize.FASTOCTREE).save(saved, "png", optimize=True)
    return base64.b64encode(saved.getvalue()).decode()


for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, kernel_name="python3", record_timing=False)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]  # progress bars
        for data in (each["data"] for each in cell.outputs if "data" in each):
            data.pop("text/html", None)
            if "image/png" in data:
                data["image/png"] = smaller(data["image/png"])
    notebook.metadata["language_info"] = {"name": "python"}
    nbformat.write(notebook, path)
