"""Where the stages meet: the roles of bands, the layers that stand at once, and resuming."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from damaged_rasters import COLUMNS, ROWS, SCENE, stripes
from support import cloudy_series, gain, grainy, read, succeed, terrain, write

from tiledmap import Clean, restore, restore_array
from tiledmap.damage.recognition.names import Role, named_role
from tiledmap.engine import records


@pytest.mark.parametrize(
    ("name", "role"),
    [
        ("ST_B10", Role.MEASUREMENT),
        ("land surface temperature", Role.MEASUREMENT),
        ("ST_QA", Role.QUALITY),
        ("QC_LST_Day", Role.QUALITY),
        ("quality flags for surface reflectance", Role.QUALITY),
        ("surface reflectance quality", Role.QUALITY),
        ("cosine of solar zenith angle", Role.QUALITY),
        ("surface reflectance, adjusted to a solar zenith of 45 degrees", None),
        ("quality-filtered reflectance", None),
    ],
)
def test_a_name_is_read_by_its_head(name, role):
    assert named_role([name]) == role


@pytest.mark.parametrize("options", [{}, {"stripes": "columns"}])
def test_a_measurement_is_destriped_as_any_image_is_unless_its_source_says_otherwise(options):
    striped = (SCENE + stripes(COLUMNS))[:1].astype(np.float32)

    def restored(name, **tags):
        write(
            "in.tif", striped, lambda x: (x.set_band_description(1, name), x.update_tags(1, **tags))
        )
        restore("in.tif", "out.tif", Clean(**options), overwrite=True)
        return read("out.tif")

    assert gain(SCENE[:1], striped, plain := restored("")) > 5
    assert np.array_equal(restored("LST"), plain)
    assert np.array_equal(restored("quality", TILEDMAP_ROLE="image"), plain)
    assert gain(SCENE[:1], striped, restored("", TILEDMAP_ROLE="quality")) < 1


def test_every_measured_band_is_masked_and_filled_and_the_others_are_named():
    (truth, clouds), axes = cloudy_series(), ("time", "y", "x")
    clouds[0] = False
    cloudy = np.where(clouds, 9000, truth[:, 0]).astype(np.uint16)
    bands = dict.fromkeys(("SR_B4", "ST_B10", "SZA"), (axes, cloudy))
    flags = np.where(clouds, 22280, 21824).astype(np.uint16)
    days = np.datetime64("2020-03-01", "ns") + np.arange(6) * np.timedelta64(16, "D")
    cube, notes = xr.Dataset(bands | {"QA_PIXEL": (axes, flags)}, {"time": days}), []
    out = restore_array(
        cube, Clean(fill=True, mask="qa_pixel"), progress=lambda x: notes.append(x.note)
    )
    assert max(out.SR_B4.max(), out.ST_B10.max()) < 4000
    xr.testing.assert_equal(out[["SZA", "QA_PIXEL"]], cube[["SZA", "QA_PIXEL"]])
    assert "SZA" in " ".join(notes)


def test_the_usual_gap_is_obeyed_beside_a_model_if_it_is_given():
    pixels = grainy(SCENE, 50).astype(np.uint16)
    restore_array(pixels, Clean(noise="none", fill=True, max_gap=2, save_model="m"), nodata=0)
    holed = pixels * ~((abs(ROWS - 50) < 5) & (abs(COLUMNS - 50) < 5))
    given = pickle.loads(pickle.dumps(Clean(model="m", fill=True, max_gap=24)))
    assert restore_array(holed, given, nodata=0).all()
    assert "--max-gap 24" in given.as_flags()
    assert not restore_array(holed, pickle.loads(pickle.dumps(Clean(model="m"))), nodata=0).all()


def all_kinds_of_lines():
    pixels = grainy(SCENE + stripes(COLUMNS) + stripes(ROWS, 1), 90).clip(1).astype(np.uint16)
    pixels[:, :, 40], pixels[1, 90] = 1, 1234
    return write("in.tif", pixels)


def test_no_more_than_four_layers_stand_at_once():
    standing, seen = [], set()

    def count(_):
        layers = {x.parent.parent.name for x in Path().glob(".out*/*/*/layers/*/tiles/c.*")}
        standing.append(len(layers)), seen.update(layers)

    restore(all_kinds_of_lines(), "out.tif", tile=64, workers=1, progress=count)
    assert len(seen) >= 6
    assert max(standing) <= 4


@pytest.mark.parametrize("stage", ["restoring", "writing"])
def test_a_run_resumes_although_the_layers_that_it_learned_from_are_gone(stage):
    def interrupt(event):
        if event.stage == stage and event.done:
            raise KeyboardInterrupt

    whole = restore(all_kinds_of_lines(), "whole.tif", tile=64, workers=1)
    with pytest.raises(KeyboardInterrupt):
        restore("in.tif", "out.tif", tile=64, workers=1, progress=interrupt)
    resumed = restore("in.tif", "out.tif", tile=64, workers=1)
    assert resumed.counts["chunks_repaired"] == 0
    assert resumed.counts["tasks_run"] < 4
    assert resumed.estimates == whole.estimates
    assert np.array_equal(read("out.tif"), read("whole.tif"))


def test_stored_estimates_are_data_and_never_code(tmp_path):
    records.save_objects(url := f"{tmp_path}/kept", [np.arange(3), Role.IMAGE])
    assert records.load_objects(url)[1] is Role.IMAGE
    for code in (print, np.load, records.save, Path):
        records.save_objects(url, [code])
        assert records.load_objects(url) is None


def test_a_step_on_several_blocks_needs_no_nodata():
    truth = terrain(300, 1).astype(np.uint16)
    write("sharp.tif", truth)
    blur = "--noise", "blur", "--psf", "gaussian:1.4", "--sigma", 5, "--workers", 1
    succeed("degrade", "sharp.tif", "in.tif", *blur)
    succeed("clean", "in.tif", "out.tif", *blur[2:], "--tile", 512)
    assert gain(truth, read("in.tif"), read("out.tif")) > 1
