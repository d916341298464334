"""Redraw the manual's pictures: those of the gallery, of the tutorial and of the first page."""

import contextlib
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

DOCS = Path(__file__).resolve().parent
IMAGES = DOCS / "images"


def shrink(path):
    """A palette makes a plot a third of its size."""
    Image.open(path).convert("RGB").quantize(256, dither=Image.Dither.NONE).save(
        path, optimize=True
    )


def keep_figure(name):
    plt.savefig(IMAGES / name, dpi=100)
    plt.close("all")
    shrink(IMAGES / name)


def run_page(page):
    """Run its code, and keep each figure under the name of the picture that follows it."""
    names, text = {}, (DOCS / page).read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for code, picture in re.findall(r"```python\n(.*?)```|\]\(images/(.*?)\)", text, re.DOTALL):
            exec(code, names)
            if picture and plt.get_fignums():
                keep_figure(picture)
    return names


def index():
    snapshots = run_page("index.md")["snapshots"]
    _, (*pictures, spectrum) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    for i, (name, picture) in enumerate(zip(("blob", "front"), pictures, strict=True)):
        picture.imshow(snapshots(128)[i].T, origin="lower")
        picture.set(title=name, xticks=[], yticks=[])
        for n, style in (128, "-"), (256, "--"):
            sigma = np.linalg.svd(snapshots(n)[i], compute_uv=False)
            spectrum.semilogy(sigma / sigma[0], f"C{i}{style}", label=f"{name}, n = {n}")
    spectrum.set(xlabel="index", ylabel="singular value, over the largest")
    spectrum.set(xlim=(0, 128), ylim=(1e-8, 2))
    spectrum.legend()
    keep_figure("singular_values.png")


def tutorial():
    run_page("tutorial.md")


def gallery():
    for name in re.findall(r"\]\(images/(\w+)\.png\)", (DOCS / "gallery.md").read_text("utf-8")):
        script = DOCS.parent / "examples" / f"{name}.py"
        subprocess.run([sys.executable, script, "--output", IMAGES], check=True)
        shrink(IMAGES / f"{name}.png")


if __name__ == "__main__":
    for draw in index, tutorial, gallery:
        if draw.__name__ in sys.argv[1:] or not sys.argv[1:]:
            draw()
