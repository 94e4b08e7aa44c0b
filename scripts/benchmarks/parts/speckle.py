"""Single-look speckle, file to file, against Orfeo ToolBox's Lee filter (Debian's otb-bin)."""

import os
import resource
import shutil
import subprocess
import sys

import numpy as np
from benchmarking import show, timed
from whole_scenes import FOLDER, OUTPUT, write_scene

LEE = "otbcli_Despeckle"


def children_cpu():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def main(bench):
    if not shutil.which(LEE):
        return show(f"speckle: {LEE} is not installed", "skipped")
    intensity = bench.pixels(4000)[-2:][:1].astype(np.float32) ** 2
    intensity *= np.random.default_rng(0).standard_exponential(intensity.shape, np.float32)
    source = write_scene(f"{FOLDER.name}/speckle.tif", intensity)
    ours = [sys.executable, "-m", "tiledmap", "clean", source, OUTPUT, "--overwrite", "--quiet"]
    peer = [LEE, "-in", source, "-out", OUTPUT, "-filter", "lee", "-filter.lee.rad", "3"]
    # Both may use every core, as they do by default.
    plain = {name: x for name, x in os.environ.items() if not name.endswith("_NUM_THREADS")}

    def times(words):
        def run():
            before = children_cpu()
            subprocess.run(words, check=True, capture_output=True, env=plain)
            return children_cpu() - before

        return timed(run, 3)

    for name, own, other in zip(("time", "CPU time"), times(ours), times(peer), strict=True):
        words = f"speckle, {name}: {own:.1f} s against {other:.1f} s"
        show(words, f"{other / own:.2f}x", "at least 0.33x as fast")
