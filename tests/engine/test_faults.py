"""Kills, damage and full disks: the pixels are always those of an undisturbed run."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import byte_scene, flipped, names_in, read, refuse, succeed, write

from tiledmap import Anneal, BitPlane, OutputError, ResourceError, restore, restore_array
from tiledmap.engine import planning

NOISY = flipped(byte_scene((128, 128)), 0.1)
METHOD = Anneal(sigma=9, sweeps=4)  # four rounds
WORDS = [
    "anneal",
    "in.tif",
    "out.tif",
    "--sigma",
    "9",
    "--sweeps",
    "4",
    "--tile",
    "64",
    "--workers",
    "1",
]
# The command line, in a process that signals itself when a stage has got so far.
SIGNALLING = """
import os, sys
from tiledmap import cli
from tiledmap.engine import progress
number, stage, done = sys.argv[1:4]
def watch(display, event):
    if (event.stage, event.done) == (stage, int(done)):
        os.kill(os.getpid(), int(number))
progress.Display.__call__ = watch
cli.main(sys.argv[4:])
"""


@pytest.fixture(autouse=True)
def interruptible():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="module")
def expected():
    return restore_array(NOISY, METHOD)[None]


@pytest.fixture(autouse=True)
def source(in_own_folder):
    return write("in.tif", NOISY, tiled=True, blockxsize=32, blockysize=32)


def run(method=METHOD, **options):
    return restore("in.tif", "out.tif", method, **{"tile": 64, "workers": 1} | options)


def at(stage, done, action):
    """A listener that acts once."""
    waiting = [action]
    return lambda event: (
        waiting.pop()() if waiting and (event.stage, event.done) == (stage, done) else None
    )


def interrupt(stage="annealing", done=6, **options):
    with pytest.raises(KeyboardInterrupt):
        run(progress=at(stage, done, lambda: signal.raise_signal(signal.SIGINT)), **options)


@pytest.mark.parametrize(
    ("number", "stage", "done", "finished"),
    [
        (signal.SIGKILL, "staging", 2, 2),
        (signal.SIGKILL, "annealing", 10, 14),
        (signal.SIGKILL, "writing", 1, 20),
        (signal.SIGINT, "annealing", 3, 7),
    ],
)
def test_the_same_command_repeats_only_unfinished_tasks(expected, number, stage, done, finished):
    first = subprocess.run(
        [sys.executable, "-c", SIGNALLING, str(int(number)), stage, str(done), *WORDS],
        capture_output=True,
        text=True,
    )
    assert first.returncode == (1 if number == signal.SIGINT else -number)
    assert "Traceback" not in first.stderr
    assert not Path("out.tif").exists()
    assert "Resuming" in succeed(*WORDS, "--report", "report.json").err
    counts = json.loads(Path("report.json").read_text())["counts"]
    assert (counts["tasks_resumed"], counts["tasks_run"]) == (finished, 20 - finished)
    assert np.array_equal(read("out.tif"), expected)
    assert names_in(".") == ["in.tif", "out.tif", "report.json"]


@pytest.mark.parametrize(
    ("words", "stage"), [("clean", "restoring"), ("bitplane --alpha 0.5", "cutting")]
)
def test_other_commands_resume_on_a_striped_file(words, stage):
    write("in.tif", NOISY)
    words = [*words.split(), "--tile", "64", "--workers", "1", "in.tif"]
    succeed(*words, "undisturbed.tif")
    killed = subprocess.run([sys.executable, "-c", SIGNALLING, "9", stage, "2", *words, "out.tif"])
    assert killed.returncode == -9
    succeed(*words, "out.tif", "--report", "report.json")
    assert json.loads(Path("report.json").read_text())["counts"]["tasks_resumed"] == 2 + 2
    assert np.array_equal(read("out.tif"), read("undisturbed.tif"))


@pytest.mark.parametrize(("options", "resumes"), [({"workers": 2}, True), ({"tile": 50}, False)])
def test_other_tiles_or_workers_give_the_same_result(expected, options, resumes):
    interrupt()
    assert (run(**options).counts["tasks_resumed"] > 0) == resumes
    assert np.array_equal(read("out.tif"), expected)
    assert names_in(".") == ["in.tif", "out.tif"]


@pytest.mark.parametrize("change", ["input", "method", "seed", "nodata"])
def test_stale_work_is_never_used(change):
    interrupt()
    pixels = NOISY[::-1] if change == "input" else NOISY
    method = Anneal(sigma=8 if change == "method" else 9, sweeps=4)
    if change == "input":  # with the old size and time, as a careless copy would leave it
        before = os.stat("in.tif")
        write("in.tif", pixels, tiled=True, blockxsize=32, blockysize=32)
        os.utime("in.tif", ns=(before.st_atime_ns, before.st_mtime_ns))
    options = {change: 100} if change in ("seed", "nodata") else {}
    assert run(method, **options).counts["tasks_resumed"] == 0
    assert np.array_equal(read("out.tif")[0], restore_array(pixels, method, **options))


def chunks():
    return sorted(Path().glob(".out.tif.tiledmap/*/*/layers/*/*/c.*"))


@pytest.mark.parametrize("harm", ["one lost", "one altered", "all lost", "records cut short"])
def test_damaged_work_is_noticed_and_redone(expected, harm):
    interrupt(done=13)
    if harm == "one altered":
        chunks()[0].write_bytes(
            chunks()[0].read_bytes()[:50] + b"??" + chunks()[0].read_bytes()[52:]
        )
    for chunk in {"one lost": chunks()[-2:-1], "all lost": chunks()}.get(harm, []):
        chunk.unlink()
    for record in (
        Path().glob(".out.tif.tiledmap/*/*/records/[34].all") if "records" in harm else []
    ):
        record.write_bytes(record.read_bytes()[:-3])
    counts = run().counts
    assert counts["chunks_repaired"] > 0
    assert counts["tasks_run"] == 4 or "one" not in harm
    assert np.array_equal(read("out.tif"), expected)


@pytest.mark.parametrize("stage", ["cutting", "assembling", "writing"])
def test_chunks_that_vanish_during_a_cut(stage):
    method = BitPlane(alpha=0.4, planes=0x81)
    vanish = at(stage, 1, lambda: [chunk.unlink() for chunk in chunks()[::2]])
    write("in.tif", np.tile(NOISY, (5, 1))[:, :70])
    assert run(method, progress=vanish).counts["chunks_repaired"] > 0
    assert np.array_equal(read("out.tif"), restore_array(read("in.tif"), method))


def test_the_work_directory_does_not_grow_with_the_rounds():
    counts = []
    run(Anneal(sigma=9, sweeps=20), progress=lambda _: counts.append(len(chunks())))
    assert max(counts) == 4 * 4  # the input and three generations


@pytest.mark.parametrize("limit", [3000, 12_000])  # stops a chunk; stops only the output
def test_a_full_disk_leaves_the_earlier_output(limit):
    Path("out.tif").write_text("earlier")
    restore_array(NOISY, BitPlane(alpha=3))  # compiled code is a file too
    words = ["bitplane", "in.tif", "out.tif", "--alpha", "3", "--tile", "32", "--overwrite"]
    full = subprocess.run(
        [sys.executable, "-B", "-m", "tiledmap", *words],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
        capture_output=True,
        text=True,
    )
    assert (full.returncode, full.stderr.count("\n")) == (1, 1), full.stderr
    assert "full" in full.stderr
    assert Path("out.tif").read_text() == "earlier"
    succeed(*words)
    assert np.array_equal(read("out.tif")[0], restore_array(NOISY, BitPlane(alpha=3)))


def test_a_second_run_is_kept_from_the_output_but_may_share_the_work_directory(expected):
    def others():
        second = subprocess.run(
            [sys.executable, "-m", "tiledmap", *WORDS], capture_output=True, text=True
        )
        assert (second.returncode, "another run" in second.stderr) == (1, True)
        with pytest.raises(OutputError, match="another run"):
            run(work_dir="elsewhere")
        restore("in.tif", "other.tif", BitPlane(alpha=2), work_dir="work", tile=64)

    run(work_dir="work", progress=at("annealing", 5, others))
    assert np.array_equal(read("out.tif"), expected)
    assert names_in(".") == ["in.tif", "other.tif", "out.tif"]


def test_success_removes_only_what_it_made():
    Path("work/layers").mkdir(parents=True)
    Path("work/format").write_text("mine")
    interrupt(work_dir="work")
    assert json.loads(next(Path("work").glob("*/format")).read_bytes()[9:])["format_version"] == 1
    assert run(work_dir="work").counts["tasks_resumed"] > 0
    assert names_in("work") == ["format", "layers"]


def test_the_memory_limit_picks_the_tile_or_refuses_with_figures():
    write("in.tif", np.zeros((4, 1100, 1100), np.uint16))
    sides = [
        run(BitPlane(alpha=5), tile=None, memory_limit=limit, overwrite=True).counts["tile"]
        for limit in ("2GB", "480MB")
    ]
    assert sides[0] > sides[1]
    refuse("clean", "in.tif", "new.tif", "--memory-limit", "100MB", status=1, saying="has 100 MB")
    refuse(
        "clean",
        "in.tif",
        "new.tif",
        "--memory-limit",
        "500MB",
        "--tile",
        1000,
        status=1,
        saying="lower --tile",
    )


def test_a_job_too_large_for_the_disk_is_refused_with_figures(monkeypatch):
    monkeypatch.setattr(
        planning.shutil,
        "disk_usage",
        lambda _, real=shutil.disk_usage: real(".")._replace(free=9000),
    )
    with pytest.raises(ResourceError, match=r"needs up to \d.* 9 kB free"):
        run()
    assert names_in(".") == ["in.tif"]
