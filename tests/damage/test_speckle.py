"""Speckle that is known to be there: how it is measured, and what its removal keeps."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from tiledmap.damage.base import NoiseModel
from tiledmap.damage.recognition.metadata import BandMetadata
from tiledmap.damage.sample import Encoding, SceneSample
from tiledmap.damage.speckle import Speckle
from tiledmap.priors.images import Bands, Cells
from tiledmap.priors.neighbourhoods import in_runs, ring_maximum, square_sum

SIDE = 128


def speckle(looks, bands=1, blur=0.0, shared=0.0, seed=0):
    """The mean power of `looks` complex Gaussian fields, which the bands may partly share."""
    fields = np.random.default_rng(seed).standard_normal((bands + 1, 2 * looks, SIDE, SIDE))
    fields = ndimage.gaussian_filter(fields, (0, 0, blur, blur), mode="wrap")
    coherence = np.sqrt(shared)
    power = (np.sqrt(coherence) * fields[:1] + np.sqrt(1 - coherence) * fields[1:]) ** 2
    return power.mean(axis=1) / power.mean()


def ground(roughness=0.3, grain=2.0):
    """Dark on the left and bright on the right, with texture."""
    texture = ndimage.gaussian_filter(np.random.default_rng(9).normal(size=(SIDE, SIDE)), grain)
    halves = np.where(np.arange(SIDE) < SIDE // 2, 0.01, 0.2)
    return (halves * np.exp(roughness * texture / texture.std()))[None]


def measured(pixels, scale="intensity", metadata=(), **given):
    cut = pixels.reshape(-1, 2, 64, 2, 64).swapaxes(2, 3).reshape(-1, 4, 64, 64)
    encoding = Encoding(str(pixels.dtype), (-np.inf, np.inf), 8 * pixels.itemsize, bands=metadata)
    damage = Speckle(SceneSample.of(Cells(cut, np.isfinite(cut)), encoding, 0))
    return damage, damage.measure(NoiseModel("speckle", sar_scale=scale, **given))


def step_for(pixels, *arguments, **given):
    damage, model = measured(pixels, *arguments, **given)
    return damage.learn(model, 0)[0]


def bands_of(pixels):
    return Bands.of(pixels, np.isfinite(pixels))


def cleaned(pixels, *arguments, **given):
    return step_for(pixels, *arguments, **given)(bands_of(pixels)).values


def error(values, truth):
    return np.mean(np.log(values / truth) ** 2)


@pytest.mark.parametrize(("looks", "blur"), [(1, 0), (4, 0), (1, 0.7), (5, 1.5)])
def test_looks_and_correlation_are_those_of_the_speckle(looks, blur):
    noise = speckle(looks, blur=blur)
    model = measured(ground(0.2, 4) * noise)[1]
    neighbours = np.corrcoef(noise[0, 1:].ravel(), noise[0, :-1].ravel())[0, 1]
    assert model.looks == pytest.approx(looks, rel=0.2)
    assert np.mean(model.correlation or 0) == pytest.approx(neighbours, abs=0.07)


def test_fine_texture_in_two_polarisations_does_not_lower_the_looks():
    model = measured(ground(0.4, 0.8) * speckle(8, bands=2))[1]
    assert model.looks == pytest.approx((8, 8), rel=0.2)


def test_speckle_that_the_bands_share_is_removed_too():
    truth = ground()
    noisy = truth * speckle(4, bands=2, shared=0.7)
    assert measured(noisy)[1].looks == pytest.approx((4, 4), rel=0.2)
    assert error(cleaned(noisy), truth) < error(noisy, truth) / 6


@pytest.mark.parametrize(("looks", "blur"), [(1, 0), (1, 0.7), (5, 1.5)])
def test_dark_and_bright_ground_keep_their_means(looks, blur):
    truth = ground()
    noisy = truth * speckle(looks, blur=blur)
    result = cleaned(noisy)
    assert error(result, truth) < error(noisy, truth) / 2.5
    for part in (np.s_[...], np.s_[..., :56], np.s_[..., 72:]):
        assert result[part].mean() == pytest.approx(noisy[part].mean(), rel=0.01)


@pytest.mark.parametrize(
    ("scale", "gain", "offset", "declared"),
    [
        ("db", 0.1, -50, True),
        ("db", 0.1, 0, False),
        ("db", 0.01, 0, False),
        ("amplitude", 1e-4, 0, False),
        ("intensity", 5e-5, -0.3, True),
    ],
)
def test_scaled_integers_come_out_as_intensities_do(scale, gain, offset, declared):
    noisy = ground() * speckle(4)
    to_scale = {"db": lambda x: 10 * np.log10(x), "amplitude": np.sqrt}.get(scale, np.asarray)
    stored = np.rint((to_scale(noisy) - offset) / gain).astype(np.int32)
    metadata = (BandMetadata(scale=gain, offset=offset),) * declared
    result = cleaned(stored, scale, metadata) * gain + offset
    expected = to_scale(cleaned(noisy))
    assert np.abs(result - expected).mean() < 0.1 * np.abs(to_scale(noisy) - expected).mean()
    assert result.mean() == pytest.approx(expected.mean(), rel=0.003)


@pytest.mark.parametrize("least", [-np.inf, 0, 1e-7])
def test_ground_below_the_thermal_noise_keeps_its_mean_and_is_positive(least):
    noisy = np.maximum((ground() + 0.03) * speckle(4) - 0.03, least)
    result, dark = cleaned(noisy), np.s_[..., :56]
    assert result.min() > 0
    assert result[dark].mean() == pytest.approx(noisy[dark].mean(), rel=0.01)
    assert result[dark].std() < noisy[dark].std() / 3


@pytest.mark.parametrize("width", [2, 20])
def test_a_border_of_zeros_stays_and_does_not_darken_the_ground(width):
    noisy = np.rint(30 * np.sqrt(speckle(4))).astype(np.uint16)
    noisy[..., :width] = 0
    result = cleaned(noisy, "amplitude")
    assert not result[..., :width].any()
    assert result[..., width].mean() == pytest.approx(30, rel=0.03)


@pytest.mark.parametrize(("looks", "contrast"), [(1, 60), (4, 20)])
def test_point_targets_keep_their_height(looks, contrast):
    noisy, targets = speckle(looks), np.s_[0, 10::20, 10::20]
    noisy[targets] = contrast
    assert (cleaned(noisy)[targets] == contrast).all()


def test_a_stretch_for_display_keeps_its_mean_and_its_brightest_pixel():
    noisy = np.clip(25 * np.log(ground() * speckle(1) / 0.005), 0, 255).round().astype(np.uint8)
    noisy[0, 40, 100] = 255
    result = cleaned(noisy, "display")
    assert result.mean() == pytest.approx(noisy.mean(), rel=0.005)
    assert result[0, 40, 100] == 255
    assert result[..., 72:].std() < noisy[..., 72:].std() / 2


def test_the_estimates_repeat_the_run_and_no_pixel_looks_beyond_the_reach():
    noisy = (ground() + 0.02) * speckle(3, bands=2, blur=0.8) - 0.02
    noisy[:, 50:53, 20:90] = 0
    model, step = measured(noisy)[1], step_for(noisy)
    whole = step(bands_of(noisy)).values
    assert (cleaned(noisy, looks=model.looks, correlation=model.correlation) == whole).all()
    part = step(replace(bands_of(noisy[:, 7:, 13:].copy()), corner=(7, 13))).values
    inside = np.s_[:, step.reach :, step.reach :]
    assert part[inside].size and (part[inside] == whole[:, 7:, 13:][inside]).all()


def test_neighbourhoods_agree_with_scipy():
    values = np.random.default_rng(0).random((2, 30, 41))
    rim = np.pad(np.zeros((5, 5), bool), 1, constant_values=True)[None]
    sums = ndimage.correlate(values, np.ones((1, 11, 11)), mode="constant")
    assert np.allclose(square_sum(values, 11), sums)
    greatest = ndimage.maximum_filter(values, footprint=rim, mode="constant")
    assert (ring_maximum(values, 3) == greatest).all()
    runs = [ndimage.binary_opening(values < 0.7, np.ones(x)) for x in ((1, 5, 1), (1, 1, 5))]
    assert (in_runs(values < 0.7, 5) == runs[0] | runs[1]).all()
