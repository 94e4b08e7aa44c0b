"""Compile every kernel afresh, and count the innermost loops that use vector instructions.

python scripts/inspect_kernels.py [KERNEL]

With a kernel's name, print those loops. It reads x86-64 assembly only.
"""

import os
import re
import runpy
import sys
import tempfile
from pathlib import Path

from numba.extending import is_jitted

WIDE = re.compile(r"%[yz]mm")
MOVES = ("vmov", "vbroadcast", "vpbroadcast", "vxorp", "vpxor")


def innermost_loops(assembly):
    """The instructions of each, in the kernel itself and not in the wrapper that calls it."""
    lines = [line.strip() for line in assembly.partition(".Lfunc_end0")[0].splitlines()]
    labels = {line[:-1]: at for at, line in enumerate(lines) if line.endswith(":")}
    jumps = (
        (labels.get(line.split()[-1], at), at) for at, line in enumerate(lines) if line[:1] == "j"
    )
    loops = [(start, end) for start, end in jumps if start < end]
    return [
        [line for line in lines[start : end + 1] if line[:1] not in "."]
        for start, end in loops
        if not any(start <= other < last < end for other, last in loops)
    ]


def vector_operations(loop):
    return sum(bool(WIDE.search(line)) and not line.startswith(MOVES) for line in loop)


def compiled_kernels():
    runpy.run_path(Path(__file__).parents[1] / "deploy" / "warm_cache.py", run_name="__main__")
    modules = [
        module for name, module in sys.modules.items() if name.startswith("tiledmap.kernels.")
    ]
    return {
        f"{module.__name__.rpartition('.')[2]}.{name}": value
        for module in modules
        for name, value in vars(module).items()
        if is_jitted(value)
        and value.__module__ == module.__name__
        and value.signatures
        and not value.targetoptions.get("forceinline")
    }


def main(chosen=None):
    print(f"{'kernel':32}{'loops':>6}{'in vectors':>12}   the largest: vector operations of all")
    for name, kernel in sorted(compiled_kernels().items()):
        loops = innermost_loops(kernel.inspect_asm(kernel.signatures[0]))
        wide = [loop for loop in loops if vector_operations(loop)]
        best = max(wide, key=vector_operations, default=[])
        print(f"{name:32}{len(loops):6}{len(wide):12}   {vector_operations(best)} of {len(best)}")
        if name == chosen:
            print("\n\n".join(map("\n".join, loops)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = folder  # code from the cache cannot be inspected
        main(*sys.argv[1:])
