"""Two workers against one on a whole scene, for every command, as threads and as processes."""

from benchmarking import show
from whole_scenes import FULL, processes, scene, seconds

# Each run's damage and words. Slow commands are cut short, which only adds to their serial share.
RUNS = (
    ("clean", "clean"),
    ("bitplane", "bitplane --alpha-from ising"),
    ("bitplane", "bitplane --bands 1,2"),
    ("clean", "anneal --bands 1"),
    ("sample", "sample --bands 1 --sweeps 30"),
    ("clean", "deblur --psf gaussian:1.4 --bands 1 --order 1 --sweeps 30"),
    ("clean", "degrade --noise gaussian"),
)


def compare(bench, kind, runs, places):
    """`places` are the words for one worker, and for two."""
    for damage, line in runs:
        commands = [(*line.split(), *place) for place in places]
        for words in () if bench.quick else commands:  # each worker loads its kernels
            seconds(*words, "--tile", 64, scene(bench, damage, 256))
        one, two = (seconds(*words, scene(bench, damage, FULL)) for words in commands)
        print(line)
        show(f"  two {kind}: {two:.1f} s against {one:.1f} s", f"{one / two:.2f}x", "at least 1.7x")


def main(bench):
    compare(bench, "threads", RUNS, [("--workers", count) for count in (1, 2)])
    with processes(1) as one, processes(2) as two:
        places = [
            ("--workers", count, "--scheduler", client.scheduler.address)
            for count, client in enumerate((one, two), 1)
        ]
        compare(bench, "processes", RUNS[-1:] if bench.quick else RUNS, places)
