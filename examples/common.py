"""The command line and the plotting that the examples share."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt


def parser(description, n):
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--backend", default="numpy", help="numpy, dask, cupy, torch or jax")
    options.add_argument("-n", type=int, default=n, help="size of the problem")
    options.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    return options


def arguments(options):
    given = options.parse_args()
    if given.backend.startswith("jax"):
        import jax

        jax.config.update("jax_enable_x64", True)
    return given


def panels(count):
    return plt.subplots(1, count, figsize=(4 * count, 3.4), layout="constrained")[1]


def finish(folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    plt.savefig(folder / f"{name}.png", dpi=100)
    print(f"Plot written to {folder / name}.png")


def check(label, value, bound):
    print(f"{label}: {value:.1e}")
    if not value <= bound:
        raise SystemExit(f"That is above {bound:g}.")
