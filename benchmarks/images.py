"""`resize` beside `jax.image.resize`, by peak signal-to-noise ratio."""

import functools

import jax
import numpy as np
from matplotlib import cbook, image

import jaxhyper as jh
from benchmarks._timing import first_and_warm, format_time, table

PEERS = ("cubic", "lanczos3", "lanczos5")
METHODS = {"jh.resize": jh.resize} | {
    name: functools.partial(jax.image.resize, method=name) for name in PEERS
}
# A drawn pixel is the mean of this many samples along each axis, as a sensor would see it.
SUBSAMPLES = 4


def rings(x, y):
    return 0.5 + 0.5 * np.cos(150 * ((x - 0.4) ** 2 + (y - 0.55) ** 2))


def shapes(x, y):
    return 0.1 + 0.5 * (np.hypot(x - 0.4, y - 0.45) < 0.3) + 0.3 * (abs(x + 0.3 * y - 0.8) < 0.1)


def shrink(picture, factor):
    """The means of square blocks: a reduction that favours none of the methods."""
    height, width = (n // factor for n in picture.shape[:2])
    return picture.reshape(height, factor, width, factor, *picture.shape[2:]).mean(axis=(1, 3))


def draw(scene, size):
    centres = (np.arange(size * SUBSAMPLES) + 0.5) / (size * SUBSAMPLES)
    return shrink(scene(centres, centres[:, None]), SUBSAMPLES)


def pictures():
    """Each has values in [0, 1], and sides that four divides."""
    with cbook.get_sample_data("grace_hopper.jpg") as file:
        portrait = image.imread(file) / 255
    with cbook.get_sample_data("jacksboro_fault_dem.npz") as file:
        heights = file["elevation"][:344, :400].astype(float)
    return {
        "portrait": portrait,
        "terrain": (heights - heights.min()) / np.ptp(heights),
        "rings": draw(rings, 512),
        "shapes": draw(shapes, 512),
    }


def psnr(result, truth):
    return f"{-10 * np.log10(np.mean((np.clip(result, 0, 1) - truth) ** 2)):.1f}"


def timings(picture):
    rows, shape = [], (2 * picture.shape[0], 2 * picture.shape[1], 3)
    for name, resize in METHODS.items():
        _, *seconds = first_and_warm(functools.partial(resize, picture, shape))
        rows.append([name, *map(format_time, seconds)])
    return table(["portrait, up 2×", "first", "warm"], rows)


def quality(truths):
    rows = []
    for name, truth in truths.items():
        for factor in (2, 4):
            small = shrink(truth, factor)
            scores = [psnr(resize(small, truth.shape), truth) for resize in METHODS.values()]
            rows.append([name, f"up {factor}×", *scores])
        shape = shrink(truth, 2).shape
        scores = [psnr(each(each(truth, shape), truth.shape), truth) for each in METHODS.values()]
        rows.append([name, "down 2× and back", *scores])
    return table(["image", "PSNR in dB", *METHODS], rows)


def run():
    """The tables, as markdown."""
    truths = pictures()
    with jax.enable_x64(True):
        return f"{timings(truths['portrait'])}\n\n{quality(truths)}"


if __name__ == "__main__":
    print(run())
