"""A COG's overviews keep to the codes of classes and flags, and otherwise are GDAL's."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from support import blobs, succeed, write

IMAGE = (2000 + 300 * blobs((600, 600))).astype(np.uint16)
CODES = np.array([4, 90, 21824], np.uint16)[np.digitize(blobs((600, 600), 1, 12), [-0.4, 0.4])]


def overview(path):
    with rasterio.open(path, overview_level=0) as file:
        return file.read()


def cog(pixels, names, *words):
    write("in.tif", pixels, lambda file: setattr(file, "descriptions", names))
    succeed("clean", "in.tif", "out.tif", "--cog", "--overwrite", *words)
    return overview("out.tif")


@pytest.mark.parametrize("name", ["SCL", "QA_PIXEL", ""])
@pytest.mark.parametrize("option", ["BIGTIFF=NO", "RESAMPLING=CUBIC", "STATISTICS=YES"])
def test_codes_beside_an_image_are_never_averaged(name, option):
    words = "--noise", "none" if name else "auto", "--co", option
    reduced = cog(np.stack([IMAGE, CODES]), ("B04", name), *words)
    assert set(reduced[1].flat) == set(CODES.flat)
    if option == "BIGTIFF=NO":
        means = IMAGE.reshape(300, 2, 300, 2).mean(axis=(1, 3))
        np.testing.assert_allclose(reduced[0], means, atol=0.5)


def test_a_lone_band_of_flags_is_never_averaged():
    assert set(cog(CODES, ("QA_PIXEL",), "--noise", "none").flat) == set(CODES.flat)


@pytest.mark.parametrize(
    "options",
    [{"RESAMPLING": "NEAREST"}, {"RESAMPLING": "NEAREST", "OVERVIEW_RESAMPLING": "RMS"}],
)
def test_resampling_is_chosen_as_gdal_chooses_it(options):
    words = [f"--co={key}={value}" for key, value in options.items()]
    ours = cog(IMAGE, ("",), "--noise", "none", *words)
    rasterio.shutil.copy("in.tif", "gdal.tif", driver="COG", **options)
    assert np.array_equal(ours, overview("gdal.tif"))
