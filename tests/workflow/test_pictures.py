"""`--picture` shows what a run did, in a PNG or in one page that needs no network."""

import base64
import io
import os
import re
import shlex
import shutil
import subprocess
from html import unescape
from pathlib import Path

import numpy as np
import pytest
import rasterio
from PIL import Image
from support import blobs, cloudy_series, grainy, read, refuse, succeed, terrain, write

import tiledmap

HOSTILE = "<img src=x onerror=alert(1)>&\"'"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


def images(page, name):
    found = re.findall(rf'class="{name}"[^>]*base64,([^"]+)', Path(page).read_text())
    return [np.array(Image.open(io.BytesIO(base64.b64decode(x)))) for x in found]


def named(*names):
    return lambda raster: setattr(raster, "descriptions", names)


def series(folder="in"):
    truth, hidden = cloudy_series(6, 3)
    os.makedirs(folder)
    for date, pixels in enumerate(np.where(hidden[:, None], 9000, truth).astype(np.uint16)):
        write(f"{folder}/2024-01-{date + 10}.tif", pixels, named("red", "green", "blue"))


def test_a_scenes_page_shows_the_very_pixels_and_the_command_that_repeats_the_run():
    pixels = (terrain(96, 1) / 20).astype(np.uint8)
    write("in.tif", np.uint8(grainy(pixels, 9).clip(0, 255)))
    succeed("clean", "in.tif", "out.tif", "--picture", "run.html", "--tile", 40)
    for name, file in (("before", "in.tif"), ("after", "out.tif")):
        (shown,) = images("run.html", name)
        assert np.corrcoef(shown[..., 0].ravel(), read(file).ravel())[0, 1] > 0.995
    page = Path("run.html").read_text()
    assert "Found Gaussian noise" in page and not re.search(r'(src|href)="(?!data:)', page)
    first, command = read("out.tif"), unescape(re.search("<pre>(.*)</pre>", page)[1])
    succeed(*shlex.split(command)[1:], "--overwrite")
    np.testing.assert_array_equal(read("out.tif"), first)


def test_a_large_scene_is_thinned_and_the_place_that_changed_is_shown_at_full_size():
    pixels = np.pad(terrain(160, 1), ((0, 0), (0, 140), (0, 2100)), "symmetric").astype(np.uint16)
    pixels[:, 100:108, 1700:1760] = 0
    write("in.tif", pixels, nodata=0)
    for name, tile in (("a", 300), ("b", 1024)):
        words = "--fill", "--noise", "none", "--picture", f"{name}.html", "--tile", tile
        succeed("clean", "in.tif", f"{name}.tif", *words)
    whole, place = images("a.html", "before")
    assert whole.shape == (100, 754, 3) and (place == (70, 0, 90)).all(axis=-1).sum() == 8 * 60
    np.testing.assert_array_equal(images("b.html", "before")[0], whole)


@pytest.mark.parametrize(
    ("names", "kind"),
    [
        (("B08", "B04", "B03", "B02"), "true colour"),
        (("VV", "VH"), "decibels"),
        (("elevation",), "shaded relief"),
        (("",), "grey"),
    ],
)
def test_the_colours_suit_the_data(names, kind):
    pixels = terrain(64, 4)[: len(names)].astype("f4")
    pixels[1:2] *= 9
    write("in.tif", pixels, named(*names))
    succeed("clean", "in.tif", "out.tif", "--noise", "none", "--picture", "run.html")
    assert f"In {kind}." in Path("run.html").read_text()
    if kind == "true colour":
        assert images("run.html", "after")[0].mean(axis=(0, 1)).argmax() == 0


def test_classes_have_the_files_palette():
    classes = np.digitize(blobs((64, 64), size=5), [0]).astype(np.uint8)
    palette = {0: (200, 10, 20, 255), 1: (5, 100, 250, 255)}
    write("in.tif", classes, lambda x: x.write_colormap(1, palette), photometric="palette")
    succeed("clean", "in.tif", "out.tif", "--picture", "run.html")
    expected = np.array([x[:3] for x in palette.values()])[classes]
    np.testing.assert_array_equal(images("run.html", "before")[0], expected)


def test_a_series_has_every_date_its_clouds_and_plots_and_periods_have_a_sheet():
    series()
    succeed(
        "clean", "in", "out/", "--series", "--fill", "--picture", "run.html", "--cloud-mask", "sky"
    )
    found = np.array(images("run.html", "sky"))[..., 3] > 0
    states = np.concatenate([read(x) for x in sorted(Path("sky").glob("*.tif"))])
    assert found.any() and (found == (states > 0)).all()
    assert Path("run.html").read_text().count("<svg") == 3
    refuse(
        "clean",
        "in",
        "out/",
        "--series",
        "--fill",
        "--picture",
        "new.png",
        status=1,
        saying="new.png",
    )
    succeed("clean", "in", "steps/", "--every", "3d", "--picture", "run.png")
    assert Image.open("run.png").size == (3 * 294 - 6, 2 * (288 + 24))


def test_a_batch_lists_failures_and_then_the_most_changed_and_names_stay_text():
    os.makedirs("in")
    write("in/a.tif", terrain(96, 1).astype(np.uint16))
    write(f"in/b{HOSTILE}.tif", grainy(terrain(96, 1) + 900, 200).astype(np.uint16))
    Path("in/c.tif").write_bytes(b"II*\0")
    batch = tiledmap.restore_many("in", "out", tiledmap.Clean(picture="all.html"), workers=1)
    page = Path("all.html").read_text()
    assert len(batch.failed) == 1 and "<img src=x" not in page
    assert re.findall(r"<tr><td>[^<]*in/(\w)", page) == ["c", "b", "a"]
    assert len(images("all.html", "after")) == 2


def test_a_picture_replaces_nothing_unasked():
    write("in.png", np.uint8(terrain(64, 1) / 20), driver="PNG")
    refuse("clean", "in.png", "out.tif", "--picture", "run.jpg", saying=".html or .png")
    refuse("clean", "in.png", "out.tif", "--picture", "in.png", "--overwrite")
    with rasterio.open("in.png") as kept:
        assert kept.shape == (64, 64)


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_the_sliders_work_in_a_browser():
    series(HOSTILE)
    succeed("clean", HOSTILE, "out/", "--series", "--fill", "--picture", "run.html")
    probe = """<script>onload = () => {
        document.getElementById("later").click();
        const wipe = document.querySelector(".wipe input");
        wipe.value = 25;
        wipe.dispatchEvent(new Event("input"));
        const shown = [...document.querySelectorAll(".date")].filter(x => x.offsetHeight);
        const before = shown[0].querySelector(".before");
        document.body.textContent = [shown.length, shown[0].innerText.trim(), before.naturalWidth,
            getComputedStyle(before).clipPath, document.images.length].join("|");
    }</script>"""
    Path("probed.html").write_text(Path("run.html").read_text() + probe)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync dump-dom user-data-dir=profile"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    words = [CHROMIUM, *(f"--{x}" for x in flags.split()), Path("probed.html").resolve().as_uri()]
    shown = subprocess.run(words, capture_output=True, text=True, timeout=90, check=True).stdout
    assert "1|2024-01-11|72|inset(0px 75% 0px 0px)|18" in shown
