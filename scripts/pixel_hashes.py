"""Print a hash of the pixels that every method gives on every kind of damage.

A change that should move no pixel leaves the output as it was. The script uses only the command
line, so it also runs against an earlier version: put that one first on PYTHONPATH.
"""

import contextlib
import hashlib
import tempfile

import numpy as np
import rasterio

from tiledmap.cli import main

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
    for name, pixels in scenes.items():
        size = *pixels.shape[::-1], None
        with rasterio.open(f"{name}.tif", "w", "GTiff", *size, dtype=pixels.dtype, **place) as file:
            file.write(pixels)


def digest(path):
    with rasterio.open(path) as file:
        return hashlib.sha256(file.read().tobytes()).hexdigest()[:12]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_scenes()
        for scene, damage, *commands in CASES:
            run("degrade", f"{scene}.tif", "in.tif", "--noise", *damage.split())
            print(digest("in.tif"), scene, damage)
            for command in commands:
                run(*command.split(), "in.tif", "out.tif", "--tile", "100")
                print(digest("out.tif"), scene, damage, "|", command)
