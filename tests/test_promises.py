"""What a release has made public or stored. These lists may grow, and never lose an entry."""

import io
import json
import re
from dataclasses import MISSING, fields

import numpy as np
import pytest
import rasterio
import zarr
from support import TRANSFORM, byte_scene, cloudy_series, read, succeed, write, write_model

import tiledmap
from tiledmap.cli.commands import tiledmap as commands
from tiledmap.damage.clouds.finding.states import State
from tiledmap.damage.roles import Role
from tiledmap.methods.clean.saved.records import RECORDS
from tiledmap.raster.info import ROLE_TAG

NAMES = (
    "Anneal Batch BitPlane Clean ClusterError Deblur InputError OutputError Progress "
    "Report ResourceError Sample TiledmapError UsageError __version__ estimate restore "
    "restore_array restore_many "
)
SHARED = (
    "--tile --workers --memory-limit --scheduler --work-dir --seed --bands --nodata "
    "--report --cog --co --overwrite --quiet --bbox --resolution --like "
)
FLAGS = {
    "clean": SHARED
    + (
        "--noise --sigma --rate --looks --sar-scale --gain --offset --correlation --psf "
        "--fill --max-gap --series --mask --max-days --stripes --uncertainty --changes --labels "
        "--save-model --model --clouds --cloud-mask --mask-values --mask-bits "
        "--every --between --picture "
    ),
    "bitplane": SHARED
    + (
        "--alpha --beta --rate --planes --plane-weights --hierarchical --also --solver "
        "--plane-alphas --alpha-from "
    ),
    "anneal": SHARED
    + (
        "--sigma --generator-sigma --width --depth --t-start --t-end --cooling --sweeps "
        "--generator "
    ),
    "sample": SHARED
    + (
        "--likelihood --prior --sampler --estimator --beta-likelihood --beta-prior "
        "--temperature --rate --sigma --gain --pseudocount --sharpness --levels --sweeps "
        "--burn-in --uncertainty "
    ),
    "deblur": SHARED
    + ("--psf --sigma --order --single-order --delta --fidelity --solver --sweeps --edges "),
    "degrade": SHARED
    + ("--noise --sigma --gain --looks --rate --psf --pattern --series --dates --stripes "),
    "estimate": (
        "--tile --workers --memory-limit --scheduler --work-dir --seed --bands --nodata "
        "--quiet --json --bbox --resolution --like "
    ),
    "compare": ("--json --picture --overwrite "),
    "demo": ("--overwrite --quiet "),
}
FIELDS = {
    tiledmap.Report: (
        "format_version version method input output parameters flags estimates counts timings "
        "diagnostics notes "
    ),
    tiledmap.Batch: ("restored skipped failed notes "),
    tiledmap.Progress: ("stage done total note "),
}
MODEL_RECORDS_1 = """
Additive: centre sigma floor ceiling
Anscombe: centre gain zero
Backscatter: scale is_integer gains offsets units floors stretches ceiling
BandMetadata: name context scale offset has_classes
BitChannel: units rate depth top origins ghost_share saturates
ClassModel: classes pairs shapes noise frequencies
Clique: rows columns bands
CliqueFilter: clique scorer maps weights stride
CoarseGrid: down across
Deconvolve: linear levels denoiser reach
Denoise: stabilisers denoiser
Despeckle: backscatter looks passes
Destripe: lines units first_line stripes limits errors reach
DistantPairs: axes drift_share
Encoding: dtype limits bit_depth has_palette bands
Enlargement: kernel factor centre
Fill: surface centres spreads infill predictors spectral follows_others
FillDeadLines: level known fill errors reach
FillLabels:
FillProbabilities: scale surface
Guide: centre sigma floor ceiling
ImpulseChannel: units rates span
Infill: mean covariance
Inverse: kernel axes laws
Judgement: verdict is_image categorical grid sar_scale
LineModel: units striped pattern prior errors broken strongest_run
Linear: centres sigmas infill inverse
Lines: level slope phase
Model: encoding shape asked used max_gap judgements destripers restorers estimates summary
    fingerprint
OnBlocks: step
OnCoarseGrid: grid steps
PatchModel: frequencies false_alarms strength sharpness unseen
Posterior: scale prior
PowerLaw: amplitude slope
Relabel: remedies
Remedy: classes contexts patches
RemoveRuns: lines model reach
Repair: channels bands_vouch predictors
RepairUnits: origin step
RestoreSpectra: centres sigmas subspace impulses changed denoisers extremes
Restorer: bands steps fill
Scale: total is_integer least most
Scorer: basis leading trailing
Stretch: unit looks floor black
StripePrior: deviations likeness
StripeUnits: centres spreads
Subspace: sigmas axes
Surface: tension stiffness
UnitDenoiser: filter infill variances distant
Verdict: noise confidence runner_up runner_up_confidence
"""
MODEL_RECORDS_SINCE_0_3 = """
FillDeadLines: level known fill errors reach lost
SpeckChannel: units rate size
Unband: down across harmonics calm reach
Unfade: level excess prior reach
"""
CHOICES = {
    "noise": "auto gaussian poisson speckle bitflip impulse specks labels probabilities none",
    "clouds": "auto find none",
    "every": "10d 1m 3m all",
    "stripes": "auto none columns rows 12",
    "sar_scale": "intensity amplitude db display",
}
ZARR_ATTRIBUTE_1 = {
    "format_version": 1,
    "height": 2,
    "width": 3,
    "dtype": "uint16",
    "bands": [
        {
            "colour": "gray",
            "description": "red",
            "scale": 0.5,
            "offset": 0.0,
            "unit": "",
            "tags": {},
            "palette": [],
        }
    ],
    "nodata": 0.0,
    "masks": 0,
    "maximum": None,
    "nbits": None,
    "plain_text": False,
    "place": {
        "crs": None,
        "transform": [30.0, 0.0, 300000.0, 0.0, -30.0, 4000000.0],
        "gcps": [],
        "gcp_crs": None,
        "rpcs": {},
    },
    "tags": {
        "": {
            "MISSION": "none",
            "TILEDMAP_VERSION": "0.1.0",
            "TILEDMAP_OPTIONS": "clean --noise none",
        }
    },
}


def test_names_and_fields():
    assert all(hasattr(tiledmap, name) for name in NAMES.split())
    for kind, names in FIELDS.items():
        assert {field.name for field in fields(kind)} >= set(names.split())


@pytest.mark.parametrize("name", FLAGS)
def test_flags(name):
    """A method's fields are its flags, so this holds for both."""
    offered = {flag for option in commands.commands[name].params for flag in option.opts}
    assert offered >= set(FLAGS[name].split())


def test_keys_of_json():
    write("in.tif", byte_scene((20, 20)))
    report = tiledmap.restore("in.tif", "out.tif")
    compared = json.loads(succeed("compare", "in.tif", "out.tif", "--json").out)
    for found, keys in (
        (report.timings, "staging estimating restoring writing total"),
        (report.counts, "tile tiles tiles_skipped workers valid_samples samples_changed"),
        (report.counts, "tasks_run tasks_resumed chunks_repaired"),
        (tiledmap.estimate("in.tif"), "format_version summary command bit_planes noise sigma rate"),
        (tiledmap.estimate("in.tif"), "looks sar_scale gain offset correlation bands stripes"),
        (report.estimates["bands"][0], "band noise confidence runner_up is_image enlarged_by"),
        (compared, "wrong_labels"),
        (compared, "format_version psnr ssim rmse peak pixels changed_pixels samples_in_one_only"),
    ):
        assert found.keys() >= set(keys.split())


def test_a_zarr_store_of_format_1_opens_whole():
    attributes = {"tiledmap": json.dumps(ZARR_ATTRIBUTE_1)}
    group = zarr.create_group("old.zarr", zarr_format=2)
    group.create_array("band_data", data=np.ones((1, 2, 3), np.uint16), attributes=attributes)
    tiledmap.restore("old.zarr", "out.tif")
    with rasterio.open("out.tif") as result:
        assert (result.transform, result.nodata, result.scales) == (TRANSFORM, 0, (0.5,))
        assert (result.descriptions, result.tags()["MISSION"]) == (("red",), "none")


def test_what_a_series_reports_and_stores():
    names = [write(f"2020-01-0{day}.tif", byte_scene((20, 20))) for day in (1, 2)]
    batch = tiledmap.restore_many(names, "out", tiledmap.Clean(series=True, fill=True))
    counts = next(iter(batch.restored.values())).counts
    assert counts.keys() >= {"dates", "samples_changed", "samples_filled", "samples_left_unfilled"}
    with rasterio.open("out/2020-01-01.tif") as result:
        assert result.tags()["TILEDMAP_SERIES"].startswith("1:2:")


@pytest.mark.parametrize("name", CHOICES)
def test_the_values_of_cleans_options(name):
    for value in CHOICES[name].split():
        assert getattr(tiledmap.Clean(**{name: value}), name) is not None


def test_what_clouds_and_periods_report_and_store():
    seen, mask = cloudy_series()[0], np.zeros((1, *cloudy_series()[0].shape[2:]), np.uint8)
    mask[:, :8, :8], seen[:, :, -1, -1] = 1, 0
    names = [write(f"2020-01-{day + 1:02}.tif", x, nodata=0) for day, x in enumerate(seen)]
    method = tiledmap.Clean(series=True, mask=write("mask.tif", mask), cloud_mask="sky")
    (report, *_) = tiledmap.restore_many(names, "out", method).restored.values()
    keys = "date pixels masked cloud shadow margin kept"
    assert report.estimates["clouds"][0].keys() >= set(keys.split())
    codes = read("sky/2020-01-01.tif")[0]
    assert (codes[0, 0], codes[40, 40], codes[-1, -1]) == (3, 0, 255)
    assert (State.CLOUD, State.SHADOW) == (1, 2)
    method = tiledmap.Clean(every="1m", between="2020-01-01/")
    (report, *_) = tiledmap.restore_many(names, "months", method).restored.values()
    assert report.estimates["periods"][0].keys() >= {"period", "dates", "clear_dates"}
    with rasterio.open("months/2020-01-01.tif") as result:
        ends = [result.tags()[f"time_coverage_{x}"] for x in ("start", "end")]
    assert ends == ["2020-01-01", "2020-01-31"]


def test_a_bands_tag_declares_its_role():
    assert ROLE_TAG == "TILEDMAP_ROLE"
    roles = "image measurement classes probability spectrum quality"
    assert {x.value for x in Role} >= set(roles.split())


@pytest.mark.parametrize("records", [MODEL_RECORDS_1, MODEL_RECORDS_SINCE_0_3], ids=["0.2", "0.3"])
def test_a_models_records_keep_their_fields_and_new_ones_have_defaults(records):
    promised = re.findall(r"(\w+):([a-z_\s]*)$", records, re.M)
    assert len(promised) == records.count(":")
    for name, stored in promised:
        own = fields(RECORDS[name])
        needed = {x.name for x in own if x.default is MISSING and x.default_factory is MISSING}
        assert needed <= set(stored.split()) <= {x.name for x in own}, name


def test_a_model_of_format_1_opens_whole():
    members = {}

    def typed(kind, value=None, **parts):
        return {"type": kind, "value": parts if value is None else value}

    def array(values):
        np.save(content := io.BytesIO(), np.array(values, float))
        members[name := f"{len(members)}.npy"] = content.getvalue()
        return typed("array", name)

    ends = typed("tuple", [typed("float", "-inf"), typed("scalar", ["float32", 1e9])])
    step = typed(
        "Destripe",
        lines=typed("Lines"),
        units=typed("StripeUnits", centres=array([[0]]), spreads=array([[2]])),
        first_line=0,
        stripes=array([[line, 0] for line in range(20)]),
        limits=ends,
        errors=array([0, 0]),
    )
    unset = "rate looks sar_scale sigma gain offset correlation stripes psf"
    options = typed("mapping", [["noise", "none"], *([name, None] for name in unset.split())])
    bands = typed("tuple", [typed("BandMetadata")])
    model = typed(
        "Model",
        encoding=typed("Encoding", dtype="float32", limits=ends, bit_depth=32, bands=bands),
        shape=typed("tuple", [20, 20]),
        asked=options,
        used=options,
        max_gap=0,
        judgements=[typed("Judgement", verdict=typed("Verdict", noise="none"))],
        destripers=[],
        restorers=[typed("Restorer", bands=[0], steps=[step])],
        estimates=typed("mapping", [["stripes", []]]),
        summary="",
    )
    members["tiledmap-model.json"] = json.dumps({"format_version": 1, "model": model}).encode()
    pixels = byte_scene((20, 20)).astype(np.float32)
    result = tiledmap.restore_array(pixels, tiledmap.Clean(model=write_model("m", members)))
    assert np.array_equal(result, pixels - 2 * np.arange(20))
