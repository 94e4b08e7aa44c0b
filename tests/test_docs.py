"""The docs' examples and the example programs run as they are written."""

import re
import runpy
import shlex
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from shared_demo import copy_demo
from support import byte_scene, cloudy_series, read, restore_with_report, succeed, terrain, write

import tiledmap
from tiledmap.damage import registry

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_the_examples_in_the_docs(tmp_path_factory):
    copy_demo(tmp_path_factory)
    pages = [page for page in PAGES if page.name != "recipes.md"]  # test_recipes.py runs those
    lines = [line for page in pages for block in blocks(page, "sh") for line in block.splitlines()]
    for line in lines:
        program, *words = shlex.split(line, comments=True)
        assert program in ("tiledmap", "scripts/run", "scripts/test")
        if program != "scripts/test" and words != ["demo"]:  # copy_demo has run that one
            succeed(*words)
    programs = [block for page in pages for block in blocks(page, "python")]
    for program in programs:
        exec(program, {})
    assert len(lines) > 5
    assert len(programs) > 2


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_manual_stays_short_and_needs_no_files_beside_the_project():
    text = " ".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert len(text.split()) <= 24_000
    assert "../shared" not in text


def test_the_reference_is_current():
    script = runpy.run_path(str(ROOT / "scripts" / "write_reference.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["reference"]()


def module_from(code, name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, types.ModuleType(name))
    exec(code, vars(sys.modules[name]))
    return sys.modules[name]


def test_a_new_kind_of_damage_is_one_module_and_one_line(monkeypatch):
    page = ROOT / "CONTRIBUTING.md"
    module_from(blocks(page, "python")[0], "tiledmap.damage.signs", monkeypatch)
    ((name, kind),) = eval("{" + blocks(page, "text")[1] + "}", vars(registry)).items()
    monkeypatch.setitem(registry.KINDS, name, kind)
    truth = terrain(96).astype(np.int16)
    succeed("degrade", write("truth.tif", truth), "in.tif", "--noise", "signs")
    found = tiledmap.estimate("in.tif")
    assert (found["noise"], found["rate"]) == ("signs", pytest.approx(0.02, rel=0.2))
    assert "wrong signs" in succeed("clean", "in.tif", "out.tif", "--tile", 40).err
    assert np.array_equal(read("out.tif"), truth)


@pytest.mark.parametrize("as_released", [False, True])
def test_a_new_method_needs_no_change_to_the_engine(monkeypatch, as_released):
    code = blocks(ROOT / "CONTRIBUTING.md", "python")[1]
    if as_released:  # release 0.1.0 printed the example with these names
        code = code.replace("command =", "_command =").replace("def load_rounds", "def _rounds")
    toy = module_from(code, "toy", monkeypatch)
    pixels = byte_scene((2, 50, 60))
    result = tiledmap.restore_array(pixels, toy.Grow(steps=3), tile=16, workers=2)
    assert np.array_equal(result, ndimage.maximum_filter(pixels, (1, 7, 7)))


def test_a_new_stage_is_one_module_and_one_name(monkeypatch):
    from tiledmap.methods.clean import pipeline

    toy = module_from(blocks(ROOT / "CONTRIBUTING.md", "python")[2], "toy_stage", monkeypatch)
    monkeypatch.setattr(pipeline, "STAGES", [toy.Flashes(), *pipeline.STAGES])
    truth = cloudy_series()[0]
    flashed = truth.copy()
    flashed[2, :, 30:40, 30:40] = 20_000
    method = tiledmap.Clean(series=True, fill=True, noise="none")
    result, report = restore_with_report(flashed, method, Path(), nodata=0, tile=32)
    assert np.array_equal(result != flashed, flashed != truth)
    assert np.abs(result - truth.astype(float)).max() < 300
    assert any("flashes" in note for note in report.notes)
    assert report.estimates["flash"] > 0


def test_the_batch_job():
    subprocess.run([sys.executable, ROOT / "examples" / "batch_job.py"], check=True)
    assert Path("cleaned/damaged.tif").exists()


def test_the_xarray_pipeline(monkeypatch, tmp_path_factory):
    def run_demo(words, check):
        assert words == [sys.executable, "-m", "tiledmap", "demo", "--quiet"]  # as in the batch job
        copy_demo(tmp_path_factory)

    main = example("xarray_pipeline")["main"]
    monkeypatch.setitem(main.__globals__, "subprocess", types.SimpleNamespace(run=run_demo))
    main()
    assert Path("ndvi.tif").exists()


def figures(capsys):
    """The numbers that end each printed line."""
    lines = capsys.readouterr().out.splitlines()
    return [
        [float(x) for x in re.findall(r"(?<=  )-?\d+\.\d+|(?<=error )\S+", line)] for line in lines
    ]


def test_a_generator_as_wide_as_the_noise_is_fastest(capsys):
    example("generator_width")["main"]([3, 10])
    matched, wide = map(int, re.findall(r"(\d+) sweeps", capsys.readouterr().out))
    assert matched < wide


def test_the_phantom_is_restored(capsys):
    example("shepp_logan")["main"]()
    (data,), (paper,), (defaults,), (uniform,) = figures(capsys)
    assert max(paper, defaults) < min(data / 2, uniform)


def test_noise_goes_at_low_temperatures_and_stays_at_high_ones(capsys):
    example("temperatures")["main"]()
    for row in figures(capsys)[1:]:
        assert row[1] < 1 < 4 < row[-1]


def test_geman_and_reynolds_experiments(capsys):
    example("geman_reynolds")["main"]()
    mondrian, planes, motion = figures(capsys)[1:]  # Wiener; anneal 1 and 2; dual 1 and 2
    assert min(mondrian[1], mondrian[3]) > mondrian[0] + 3
    assert (planes[2] > planes[1], planes[4] > planes[3]) == (True, True)
    assert min(motion[1:]) > motion[0]
