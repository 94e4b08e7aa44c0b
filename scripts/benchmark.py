"""Run benchmarks one after another. Each figure is a ratio within its own run.

python scripts/benchmark.py [bitplane|clean|samplers|deblur|methods|start|scale]...
"""

import importlib
import os
import sys

PARTS = ("bitplane", "clean", "samplers", "deblur", "methods", "start", "scale")

if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the peers too
    for part in sys.argv[1:] or PARTS:
        importlib.import_module(f"benchmark_{part}").main()
