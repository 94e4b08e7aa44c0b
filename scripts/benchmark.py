"""Run benchmarks one after another. Each figure is a ratio within its own run.

python scripts/benchmark.py [bitplane|clean|kernels|start|samplers|deblur|methods|scale]...

With no part named it runs the first four, which give the headline figures.
"""

import importlib
import os
import sys

HEADLINES = ("bitplane", "clean", "kernels", "start")

if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the peers too
    for part in sys.argv[1:] or HEADLINES:
        importlib.import_module(f"benchmark_{part}").main()
