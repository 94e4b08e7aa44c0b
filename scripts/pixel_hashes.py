"""Print a hash of the pixels that every method gives on every kind of damage.

A change that should move no pixel leaves the output as it was. The script uses only the command
line, so it also runs against an earlier version: put that one first on PYTHONPATH.
"""

import contextlib
import hashlib
import shutil
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage, special

from tiledmap.cli import main

SIDES = "--uncertainty side/u.tif --changes side/c.tif"
FOLDERS = "--uncertainty side/u --changes side/c"
MODEL = "clean --save-model m", "clean --model m"
FILL = "clean --fill --mask masks"
# The scene, how `degrade` damages it, and the commands that then restore it.
CASES = [
    ("words", "gaussian", "clean", "anneal", "clean --sigma 90 --correlation 0.3"),
    ("words", "gaussian --sigma 0", "clean", "clean --noise gaussian"),
    ("cube", "gaussian", "clean"),
    ("words", "poisson --gain 40", "clean", "clean --noise poisson --sigma 20"),
    ("power", "speckle", "clean", "clean --sar-scale amplitude", "clean --sar-scale display"),
    ("power", "speckle --looks 4", "clean --sar-scale db --looks 3"),
    ("bytes", "bitflip --rate 0.03", "clean", "bitplane", "bitplane --alpha 1.3 --hierarchical"),
    ("words", "impulse", "clean", "clean --noise impulse --sigma 40", "clean --rate 0.1 --fill"),
    ("bytes", "salt-and-pepper", "clean", "clean --psf gaussian:1"),
    ("classes", "labels", "clean", "sample", "sample --sampler swendsen-wang"),
    ("bytes", "blur --sigma 1", "clean --psf gaussian:1.4", "deblur --psf gaussian:1.4"),
    ("words", "gaps", "clean --fill"),
    ("words", "gaps --pattern pixels", "clean --fill --noise none"),
    ("classes", "gaps --pattern lines", "clean --fill"),
    ("words", "stripes", "clean", "clean --stripes columns --noise none", f"clean {SIDES}"),
    ("words", "stripes --stripes 20 --pattern detectors", "clean", *MODEL),
    ("words", "stripes --stripes rows --pattern broken", "clean --stripes rows"),
    ("dead", "stripes --stripes rows", "clean", f"clean --fill {SIDES}", *MODEL),
    ("spectra", "stripes", "clean", *MODEL),
    ("spectra", "gaussian", f"clean {SIDES}"),
    ("chances", "gaussian --sigma 0", f"clean --labels side/l.tif {SIDES}", *MODEL),
    ("chances", "gaps", "clean --fill"),
    ("coarse", "gaussian --sigma 0", "clean", *MODEL),
    (
        "void",
        "gaussian",
        f"clean --fill --max-gap 80 {SIDES}",
        "clean --fill --save-model m",
        MODEL[1],
    ),
    ("classes", "labels", f"clean {SIDES}", *MODEL),
    ("power", "speckle", f"clean {SIDES}"),
]
# The same for series. Clouds are made here, as an exact mask, and are not looked for.
SERIES = [
    ("words", "gaussian --sigma 0", f"{FILL} --noise none", f"{FILL} --noise none --max-days 15"),
    ("words", "gaussian", "clean", f"{FILL} --noise none {FOLDERS}", f"clean {FOLDERS}"),
    ("cube", "gaussian --sigma 0", f"{FILL} --noise none"),
    ("words", "stripes", "clean"),
    ("power", "speckle --looks 3", "clean", f"{FILL} {FOLDERS}"),
    ("classes", "labels", "clean", f"{FILL} {FOLDERS}"),
]


def run(*words):
    try:
        main([*words, "--overwrite", "--quiet"])
    except SystemExit as end:
        assert not end.code, words


def write_scenes():
    with contextlib.redirect_stdout(None):
        run("demo")
    with rasterio.open("tiledmap-demo/original.tif") as demo:
        words, place = demo.read()[:, 200:360, 100:260], {"transform": demo.transform}
    scenes = {
        "words": words,
        "cube": np.concatenate([words, words[:3] + words[1:], words[:2] + words[2:]])[:, :80],
        "bytes": (words[3:] // 24).astype(np.uint8),
        "power": ((words[2:] / 2000) ** 2).astype(np.float32),
        "classes": np.array([11, 42, 21, 90, 71, 52, 82], np.uint8)[words[3:] // 900],
    }
    random = np.random.default_rng(0)
    spectra = 0.5 + 3 * ndimage.gaussian_filter1d(random.normal(size=(40, 4)), 6, axis=0) ** 2
    is_class = scenes["classes"] == np.array([11, 42, 21])[:, None, None]
    doubt = ndimage.gaussian_filter(random.normal(size=is_class.shape), (0, 1, 1))
    scenes |= {
        "dead": words.copy(),
        "spectra": np.einsum("bk,kyx->byx", spectra, words[:, :80]).astype(np.float32),
        "chances": special.softmax(3 * is_class + 6 * doubt, axis=0).astype(np.float32),
        "coarse": random.normal(words[3:], 200).astype(np.float32).repeat(2, 1).repeat(2, 2),
        "void": words[2:].astype(np.float32),
    }
    scenes["dead"][:, :, 70], scenes["void"][:, 40:100, 50:110] = 0, np.nan
    for name, pixels in scenes.items():
        write(f"{name}.tif", pixels, place)


def write(path, pixels, place):
    size = *pixels.shape[::-1], None
    with rasterio.open(path, "w", "GTiff", *size, dtype=pixels.dtype, **place) as file:
        file.write(pixels)


def write_masks():
    """Each date has clouds of its own, and all share a small one, which no date can fill."""
    for seed, path in enumerate(sorted(Path("in").iterdir())):
        with rasterio.open(path) as file:
            field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=file.shape), 9)
            field[20:26, 30:36] = 1
            cloud = (field > 0.7 * field.std()).astype(np.uint8)
            write(f"masks/{path.name}", cloud[None], {"transform": file.transform})


def digest(*places):
    found = hashlib.sha256()
    for path in sorted(x for place in map(Path, places) for x in [place, *place.rglob("*")]):
        if path.suffix == ".tif":
            with rasterio.open(path) as file:
                found.update(file.read().tobytes())
    return found.hexdigest()[:12]


def empty(*folders):
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)
        Path(folder).mkdir()


def show(scene, damage, commands, source, target, *words):
    print(digest(source), scene, damage, *words)
    for command in commands:
        empty("side")
        run(*command.split(), source, target, "--tile", "100", *words)
        print(digest(target, "side"), scene, damage, "|", command, *words)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_scenes()
        for scene, damage, *commands in CASES:
            run("degrade", f"{scene}.tif", "in.tif", "--noise", *damage.split())
            show(scene, damage, commands, "in.tif", "out.tif")
        for scene, damage, *commands in SERIES:
            empty("in", "out", "masks")
            run("degrade", f"{scene}.tif", "in", "--dates", "6", "--noise", *damage.split())
            write_masks()
            show(scene, damage, commands, "in", "out", "--series")
