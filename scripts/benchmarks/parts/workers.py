"""Two workers against one on a whole scene, as threads and as processes."""

from benchmarking import show
from whole_scenes import DAMAGE, FULL, processes, run, scene


def main(bench):
    for command in DAMAGE:
        source = scene(bench, command, FULL)
        one, two = (run(command, "--workers", count, source)[0] for count in (1, 2))
        show(
            f"{command}, two threads: {two:.0f} s against {one:.0f} s",
            f"{one / two:.2f}x",
            "at least 1.7x",
        )
        times = []
        for count in (1, 2):
            with processes(count) as client:
                words = command, "--workers", count, "--scheduler", client.scheduler.address
                run(*words, "--tile", 64, scene(bench, command, 256))
                times.append(run(*words, source)[0])
        show(
            f"{command}, two processes: {times[1]:.0f} s against {times[0]:.0f} s",
            f"{times[0] / times[1]:.2f}x",
            "at least 1.7x",
        )
