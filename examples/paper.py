"""Redraw the DaLRTC paper's figures for any image, and print their numbers.

python examples/paper.py [IMAGE] [--out FOLDER] [--size 256] [--also METHOD ...]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import skimage
from matplotlib.figure import Figure

import xtc

PAPER = "DaLRTC, ζ = 0.5"
METHODS = {
    "FaLRTC": "falrtc",
    "TMac": "tmac",
    "S-LRTC": "slrtc",
    PAPER: xtc.DaLRTC(lam=65, zeta=0.5, alpha=0.01),
    "DaLRTC, ζ = 0": xtc.DaLRTC(lam=65, zeta=0),
    "xtc's default": "auto",
}
MARKERS = "os^Dx*vP<>ph+"
SHARES = 0.2, 0.3, 0.4, 0.5, 0.6
BUDGETS = 1, 3, 10, 30, 100


def read(path, size):
    """As 8-bit grey or colour, at most `size` pixels a side."""
    image = skimage.io.imread(path) if path else skimage.data.astronaut()
    if image.ndim == 3:
        image = image[..., :3] if image.shape[2] > 2 else image[..., 0]
    if (scale := size / max(image.shape[:2])) < 1:
        image = skimage.transform.resize(image, np.rint(scale * np.array(image.shape[:2])))
    return skimage.util.img_as_ubyte(image)


def damaged(image, share):
    """Each share holds the cells of the smaller ones."""
    return np.ma.masked_array(image, np.random.default_rng(0).random(image.shape) >= share)


def restored(image, share, method, **limits):
    return xtc.complete(damaged(image, share), method=method, alphabet=range(256), **limits).data


def nmse(estimate, image):
    return np.sum((estimate - image.astype(float)) ** 2) / np.sum(image.astype(float) ** 2)


def curves(title, label, places, errors, logarithmic=False):
    print(f"\n| {title} | " + " | ".join(map(str, places)) + " |")
    print("| --- " * (len(places) + 1) + "|")
    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    ax = figure.subplots()
    for (name, values), marker in zip(errors.items(), MARKERS, strict=False):
        print(f"| {name} | " + " | ".join(f"{value:.3g}" for value in values) + " |", flush=True)
        ax.plot(places, values, marker=marker, label=name, fillstyle="none", linewidth=1.2)
    ax.set(title=title, xlabel=label, ylabel="NMSE", xscale="log" if logarithmic else "linear")
    ax.set_yscale("log")
    ax.set_xticks(places, map(str, places))
    ax.grid(which="both", alpha=0.25)
    figure.legend(loc="outside right upper")
    return figure


def gallery(image, fills):
    panels = {"original": image, "20% observed": damaged(image, SHARES[0]).filled(0)}
    panels |= {f"{name}\nNMSE {nmse(fill, image):.2g}": fill for name, fill in fills.items()}
    rows = -(-len(panels) // 4)
    figure = Figure(figsize=(11, 3.2 * rows), layout="constrained")
    for number, (title, picture) in enumerate(panels.items(), 1):
        ax = figure.add_subplot(rows, 4, number, title=title, xticks=[], yticks=[])
        ax.imshow(picture, cmap="gray", vmin=0, vmax=255)
    return figure


def approximations():
    figure, x = Figure(figsize=(7.5, 4), layout="constrained"), np.linspace(-2, 2, 2001)
    ax = figure.add_subplot(title="The ℓ0 norm and x² / (x² + α)", xlabel="x")
    for alpha in (1, 0.1, 0.01, 0.001):
        ax.plot(x, x**2 / (x**2 + alpha), label=f"α = {alpha}")
    ax.plot([-2, 2, np.nan, 0], [1, 1, np.nan, 0], "k--o", markevery=[3], label="ℓ0")
    figure.legend(loc="outside right upper")
    return figure


def figures(image, methods):
    yield "l0", approximations()
    fills = {name: [restored(image, s, method) for s in SHARES] for name, method in methods.items()}
    yield "pictures", gallery(image, {name: found[0] for name, found in fills.items()})
    errors = {name: [nmse(fill, image) for fill in found] for name, found in fills.items()}
    percents = [round(100 * share) for share in SHARES]
    yield "nmse", curves("NMSE by share observed", "observed (%)", percents, errors)
    errors = {
        name: [nmse(restored(image, 0.6, method, max_iter=n, tol=0), image) for n in BUDGETS]
        for name, method in methods.items()
    }
    yield "convergence", curves("NMSE at 60% observed", "iterations allowed", BUDGETS, errors, True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("image", nargs="?", help="scikit-image's astronaut by default")
    parser.add_argument("--out", type=Path, default=Path("paper-figures"))
    parser.add_argument("--size", type=int, default=256, help="shrink a larger image to this")
    parser.add_argument("--also", nargs="+", default=[], metavar="METHOD", help="more to compare")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier figures")
    given = parser.parse_args()
    if any(given.out.glob("*.png")) and not given.overwrite:
        parser.error(f"{given.out} holds figures already. Pass --overwrite, or another --out.")
    try:
        photo = read(given.image, given.size)
    except (OSError, ValueError) as error:
        parser.error(f"{given.image} cannot be read as an image: {str(error).splitlines()[0]}")
    warnings.simplefilter("ignore", xtc.XtcWarning)  # of iteration limits, which are set here
    given.out.mkdir(parents=True, exist_ok=True)
    for stem, drawn in figures(photo, METHODS | {name: name for name in given.also}):
        drawn.savefig(given.out / f"{stem}.png", dpi=100)
    print(f"\nWrote four figures in {given.out}")
