import numpy as np
import pytest
import rasterio
from scipy import ndimage
from support import byte_scene, read, succeed, write

from tiledmap.damage.registry import OfferedBy

FLAT = np.full((1, 200, 200), 1000, np.uint16)


def degraded(pixels, *words):
    succeed("degrade", write("in.tif", pixels), "out.tif", "--overwrite", "--noise", *words)
    return read("out.tif")


@pytest.mark.parametrize("kind", list(OfferedBy("degrade")))
def test_damage_follows_the_seed_and_not_the_tiles(kind):
    pixels = byte_scene((2, 150, 290))
    whole = degraded(pixels, kind)
    assert not np.array_equal(whole, pixels)
    assert np.array_equal(degraded(pixels, kind, "--tile", 70), whole)
    assert np.array_equal(degraded(pixels, kind, "--seed", 1), whole) == (kind in ("blur", "gaps"))


@pytest.mark.parametrize(
    ("words", "spread"),
    [("gaussian --sigma 30", 30), ("poisson --gain 10", 100), ("speckle --looks 16", 250)],
)
def test_noise_has_the_stated_spread(words, spread):
    noisy = degraded(FLAT, *words.split())
    assert (noisy.mean(), noisy.std()) == pytest.approx((1000, spread), rel=0.02)


def test_rates_are_as_stated():
    assert np.bitwise_count(
        degraded(FLAT, "bitflip", "--rate", 0.1) ^ FLAT
    ).mean() == pytest.approx(1.6, rel=0.02)
    assert np.isin(
        degraded(FLAT, "salt-and-pepper", "--rate", 0.2), (0, 65535)
    ).mean() == pytest.approx(0.2, abs=0.01)
    classes = byte_scene((1, 200, 200)) // 64 * 10
    swapped = degraded(classes, "labels", "--rate", 0.2)
    assert (swapped != classes).mean() == pytest.approx(0.2, abs=0.01)
    assert set(swapped.flat) == set(classes.flat)


@pytest.mark.parametrize("pattern", ["stripes", "lines", "pixels"])
def test_gaps_are_nodata(pattern):
    degraded(FLAT, "gaps", "--pattern", pattern, "--rate", 0.2)
    with rasterio.open("out.tif") as out:
        assert out.read(masked=True).mask.mean() == pytest.approx(0.2, abs=0.06)


def test_blur_is_a_convolution():
    pixels = byte_scene((1, 40, 40)).astype(np.float32)
    kernel = np.array([[0, 0, 0], [0, 0.5, 0.3], [0, 0, 0.2]])
    np.savetxt("psf.txt", kernel)
    expected = ndimage.convolve(pixels[0], kernel)[1:, 1:]
    assert degraded(pixels, "blur", "--psf", "psf.txt")[0, 1:, 1:] == pytest.approx(expected)
