"""The notebook for Colab installs the last commit from a git URL, and runs to its end on a CPU."""

import json
import os
import shutil
import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.conftest import ROOT

NOTEBOOK = ROOT / "notebooks" / "colab" / "first_gpu_run.ipynb"
EXECUTE = "import nbclient, nbformat; nbformat.write(nbclient.execute(nbformat.read('in.ipynb', 4)), 'out.ipynb')"


def python_beside_this_one(folder):
    """A new environment that sees this one's packages, so that pip has little to fetch and changes nothing here."""
    venv.create(folder, symlinks=sys.platform != "win32")
    paths = sysconfig.get_paths("venv", {"base": folder, "platbase": folder})
    Path(paths["purelib"], "outer.pth").write_text("\n".join(site.getsitepackages()), "utf-8")
    return shutil.which("python", path=paths["scripts"]), Path(paths["purelib"])


def test_it_asks_for_a_url():
    cells = json.loads(NOTEBOOK.read_text("utf-8"))["cells"]
    form, installing, *_ = ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    with pytest.raises(ValueError, match="Put the git URL"):
        exec(f"{form}\n{installing}", {})


@pytest.mark.slow
@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="it clones this repository")
@pytest.mark.skipif(bool(shutil.which("nvidia-smi")), reason="it would install CUDA, and race at full size")
def test_it_runs_to_its_end_on_a_cpu(tmp_path):
    python, packages = python_beside_this_one(tmp_path / "environment")
    text = NOTEBOOK.read_text("utf-8").replace(r"URL = \"\"", rf"URL = \"{ROOT.as_uri()}\"")
    Path("in.ipynb").write_text(text, "utf-8")
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    subprocess.run([python, "-c", EXECUTE], env=environment, check=True, timeout=600)

    cells = json.loads(Path("out.ipynb").read_text("utf-8"))["cells"]
    printed = "".join("".join(output["text"]) for cell in cells for output in cell.get("outputs", []))
    assert (packages / "sweep" / "kernels" / "model.py").exists()
    assert "JAX finds no GPU" in printed
    assert "| `coexistence` | 31,680 |" in printed
    assert "agree within sampling error" in printed
    assert "Traceback" not in printed
