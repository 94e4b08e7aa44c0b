"""Speckle across dates, on arrays."""

from dataclasses import replace

import numpy as np
import pytest
from support import gain, terrain

from tiledmap import Clean, restore_array
from tiledmap.damage.across_dates import SeriesSample
from tiledmap.damage.base import NoiseModel
from tiledmap.damage.recognition.metadata import BandMetadata
from tiledmap.damage.sample import Encoding
from tiledmap.damage.speckle import across_dates as speckle
from tiledmap.priors.images import Bands, Cells

GROUND = (terrain(128, 1) / 6000) ** 2
ENCODING = Encoding("float32", (-3e38, 3e38), 32, bands=(BandMetadata(),))


def speckled(truth, looks=4):
    return (truth * np.random.default_rng(0).gamma(looks, 1 / looks, truth.shape)).astype("f4")


def restored(stack):
    valid = np.isfinite(stack)
    cells = [
        Cells(np.nan_to_num(x)[:, None], ok[:, None]) for x, ok in zip(stack, valid, strict=True)
    ]
    days, shares = np.arange(len(stack)), valid.mean(axis=(1, 2, 3))
    sample = SeriesSample(days, cells.__getitem__, shares, ENCODING, 0)
    model = speckle.measure(sample, NoiseModel("speckle", sar_scale="intensity"))
    step = speckle.learn(sample, model, speckle.groups(sample)[0])
    dates = [Bands.of(stack[date], valid[date]) for date in step.reads]
    whole = np.array([date.values for date in step(dates)])
    return whole, model, step, dates


@pytest.mark.parametrize("looks", [1, 5])
def test_each_date_is_far_cleaner_than_alone_and_keeps_what_only_it_shows(looks):
    truth = np.repeat(GROUND[None], 10, axis=0) * np.linspace(0.7, 1.4, 10)[:, None, None, None]
    truth[3, :, 20:60, 20:60] /= 8
    truth[6, :, 90:92, 90:93] *= 100
    noisy = speckled(truth, looks)
    result, model, _, _ = restored(noisy)
    alone = restore_array(noisy[0], Clean(sar_scale="intensity"))
    assert model.looks == pytest.approx(looks, rel=0.1)
    assert gain(*np.log([truth[0], alone, result[0]])) > 2.5
    assert result.mean(axis=(2, 3)) == pytest.approx(noisy.mean(axis=(2, 3)), rel=0.01)
    flood, ship = np.s_[0, 24:56, 24:56], np.s_[0, 90:92, 90:93]
    assert result[3][flood].mean() == pytest.approx(truth[3][flood].mean(), rel=0.12)
    assert result[6][ship].mean() == pytest.approx(noisy[6][ship].mean(), rel=0.1)
    assert result[5][ship].mean() < 1.7 * truth[5][ship].mean()


def test_there_is_no_seam_where_the_other_dates_end():
    truth = GROUND[None] * np.array([1, 2, 2, 2, 3, 3])[:, None, None, None]
    noisy = speckled(truth)
    noisy[1:, ..., 64:] = np.nan
    result = restored(noisy)[0][0]
    left, right = (
        result[..., x].sum() / noisy[0][..., x].sum() for x in (np.s_[58:64], np.s_[64:70])
    )
    assert left == pytest.approx(right, rel=0.05)
    assert gain(*np.log([truth[0], noisy[0], result])[..., 70:]) > 5


def test_a_pixel_depends_only_on_what_lies_within_reach():
    whole, _, step, dates = restored(speckled(np.repeat(GROUND[None], 3, axis=0)))
    part = step([replace(x.cropped(np.s_[..., 9:, :]).compact(), corner=(9, 0)) for x in dates])
    assert step.reach < 100
    assert np.array_equal(part[1].values[:, step.reach :], whole[1][:, 9 + step.reach :])
