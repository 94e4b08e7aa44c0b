"""The papers' methods on defaults, against a search that knows the truth."""

import numpy as np
import pytest
from scipy import ndimage
from support import flipped, gain, restore_with_report

from tiledmap import Anneal, BitPlane, Clean, Deblur, Sample, UsageError, restore_array
from tiledmap.cli.landscape import landscape
from tiledmap.damage.blur.psf import named

WORDS = landscape(160)[3]
BYTES = (WORDS // 24).astype(np.uint8)
GROUND = WORDS[:64, :64].astype(float)
PATCHES = np.kron(np.random.default_rng(0).integers(0, 5, (4, 4)), np.ones((16, 16), int))


def shortfall(truth, damaged, default, others, folder):
    """In dB. The reported options must also repeat the run, on other tiles."""
    result, report = restore_with_report(damaged, default, folder)
    again = restore_array(damaged, type(default)(**report.parameters), tile=48)
    assert np.array_equal(again, result)
    best = max(gain(truth, damaged, restore_array(damaged, method)) for method in others)
    return best - gain(truth, damaged, result)


@pytest.mark.parametrize("truth", [BYTES, WORDS], ids=["8", "16"])
@pytest.mark.parametrize("rate", [0.001, 0.03])
def test_bitplane_is_level_with_the_best_single_alpha(truth, rate, tmp_path):
    others = [BitPlane(alpha=alpha) for alpha in (1.2, 1.7, 2.4, 3, 3.5, 5)]
    assert shortfall(truth, flipped(truth, rate), BitPlane(), others, tmp_path) < 0.3


@pytest.mark.parametrize(
    ("method", "pixels"),
    [
        (BitPlane(), flipped(np.array([BYTES, BYTES.T]), 0.03)),
        (Anneal(), np.random.default_rng(0).normal([PATCHES, PATCHES.T, -PATCHES], 0.3)),
        (Sample(), flipped(np.array([BYTES, BYTES.T]), 0.05) // 64),
    ],
    ids=["bitplane", "anneal", "sample"],
)
def test_trials_choose_alike_on_any_number_of_threads(method, pixels, tmp_path):
    one, three = (restore_with_report(pixels, method, tmp_path, workers=n) for n in (1, 3))
    assert one[1].parameters == three[1].parameters
    assert np.array_equal(one[0], three[0])


def test_bitplane_leaves_a_sound_scene_alone():
    assert np.array_equal(restore_array(BYTES, BitPlane()), BYTES)


def test_bitplane_spends_no_slow_cut_on_planes_of_fine_grain(tmp_path):
    grain = np.random.default_rng(0).integers(0, 8, WORDS.shape, WORDS.dtype)
    noisy = flipped(8 * WORDS + grain, 0.01)
    assert np.array_equal(restore_array(noisy, BitPlane()) & 7, noisy & 7)


def test_plane_alphas_run_from_the_highest_plane():
    noisy = flipped(BYTES, 0.05)
    listed = restore_array(noisy, BitPlane(plane_alphas="1.3,5,1.3"))
    assert np.array_equal(listed, restore_array(noisy, BitPlane(alpha=1.3, planes=0xA0)))
    with pytest.raises(UsageError, match="9 values for 8 planes"):
        restore_array(noisy, BitPlane(plane_alphas=[1] * 9))


@pytest.mark.parametrize(("truth", "share"), [(GROUND, 0.8), (PATCHES, 0.1)])
def test_anneal_finds_its_depth(truth, share, tmp_path):
    sigma = share * truth.std()
    noisy = np.random.default_rng(1).normal(truth, sigma)
    others = [Anneal(sigma=sigma, depth=depth) for depth in (0.3, 0.6, 1, 1.5, 2)]
    assert shortfall(truth, noisy, Anneal(sigma=sigma), others, tmp_path) < 0.5


def test_sample_finds_its_noise_and_beta(tmp_path):
    truth = ndimage.median_filter(BYTES // 52, 3)
    noisy, data = (
        np.random.default_rng(1).normal(truth, 0.3),
        {"likelihood": "gaussian", "levels": 5},
    )
    others = [Sample(**data, sigma=0.3, beta_prior=beta) for beta in (1, 1.5, 2, 3)]
    assert shortfall(truth, noisy, Sample(**data), others, tmp_path) < 0.5


def test_deblur_keeps_texture(tmp_path):
    sigma, psf = 0.01 * GROUND.std(), "gaussian:1"
    noisy = np.random.default_rng(1).normal(ndimage.convolve(GROUND, named(psf)), sigma)
    others = [Deblur(psf, delta=8 * GROUND.std(), fidelity=x) for x in (1, 8, 30, 100)]
    assert shortfall(GROUND, noisy, Deblur(psf), others, tmp_path) < 0.5


@pytest.mark.parametrize("method", [Clean(psf="gaussian:1.55"), Deblur("gaussian:1.55")])
def test_a_psf_that_is_too_wide_does_not_overshoot_without_noise(method):
    truth = WORDS[:128, :128] * 1.0
    blurred = ndimage.convolve(truth, named("gaussian:1.4"))
    assert gain(truth, blurred, restore_array(blurred, method)) > 1
