"""The picture of the explorer. It needs Chromium."""

import io
from pathlib import Path

from PIL import Image

import sweep
from tests.explorer.browser import chromium


def explorer(file: Path) -> None:
    ds = sweep.run(experiment="coexistence", replicates=200, progress=False)
    server = sweep.explore(ds, x="a", y="gamma")
    with chromium() as new_tab:
        tab = new_tab(server.url)
        tab.click(ds.sizes["a"] // 2, ds.sizes["gamma"] // 2)
        tab.sees("replayed runs agree")
        tab.page.wait_for_timeout(1000)
        picture = Image.open(io.BytesIO(tab.page.screenshot(full_page=True)))
    server.stop()
    picture.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(file, optimize=True)
