"""Whether `clean --uncertainty` is calibrated on each kind of damage, and what it costs."""

import tempfile
import time
import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import rasterio
from benchmarking import timed, with_bit_errors, with_gaussian_noise
from scipy import ndimage

from tiledmap import Clean, restore_array

SIDE, DATES = 192, 8
FILL = Clean(noise="none", fill=True, max_gap=200)


@dataclass(frozen=True)
class Case:
    truth: np.ndarray
    damaged: np.ndarray
    method: Clean
    judged: str = "all"  # or "filled", or "touched": those that were struck or changed


def stored(values, like):
    return np.rint(values).clip(0, np.iinfo(like.dtype).max).astype(like.dtype)


def spreads(truth):
    return truth.std(axis=(-2, -1), keepdims=True)


def smooth_field(random, shape, size):
    field = ndimage.gaussian_filter(random.normal(size=shape), size, axes=(-2, -1), mode="wrap")
    return field / field.std()


def gaussian(truth, random, share=0.2):
    return Case(truth, with_gaussian_noise(truth, share), Clean(noise="gaussian"))


def poisson(truth, random):
    gain = float(np.mean((0.3 * spreads(truth)) ** 2) / truth.mean())
    return Case(truth, stored(gain * random.poisson(truth / gain), truth), Clean(noise="poisson"))


def backscatter(truth):
    """The first band, stretched to vary by about 4 dB."""
    band = truth[:1].astype(np.float32)
    return np.exp(((band - band.mean()) / band.std()).clip(-3, 3))


def speckle(truth, random, looks=1, scale="intensity"):
    store = {"intensity": np.asarray, "amplitude": np.sqrt, "db": lambda x: 10 * np.log10(x)}[scale]
    scene = backscatter(truth)
    damaged = scene * random.gamma(looks, 1 / looks, scene.shape).astype(np.float32)
    return Case(store(scene), store(damaged), Clean(noise="speckle", sar_scale=scale))


def bit_errors(truth, random, rate=0.01):
    return Case(truth, with_bit_errors(truth, rate), Clean(noise="bitflip"), "touched")


def impulses(truth, random, rate=0.05):
    wild = random.uniform(truth.min(), truth.max(), truth.shape)
    damaged = stored(np.where(random.random(truth.shape) < rate, wild, truth), truth)
    return Case(truth, damaged, Clean(noise="impulse"), "touched")


def blur(truth, random, width=1.4, share=0.03):
    blurred = stored(ndimage.gaussian_filter(truth.astype(float), (0, width, width)), truth)
    return Case(truth, with_gaussian_noise(blurred, share), Clean(psf=f"gaussian:{width}"))


def stripes(truth, random, period=None, gain=0.05, share=0.2):
    width = truth.shape[2]
    offsets, gains = random.normal(size=(2, len(truth), 1, width))[
        ..., np.arange(width) % (period or width)
    ]
    centred = truth - truth.mean(axis=(1, 2), keepdims=True)
    damaged = truth + share * spreads(truth) * offsets + gain * gains * centred
    return Case(truth, stored(damaged, truth), Clean(noise="none", stripes="columns"))


def broken_stripes(truth, random):
    damaged, (bands, rows, columns) = truth.astype(float), truth.shape
    for band in range(bands):
        for column in random.choice(columns, columns // 5, replace=False):
            start, end = np.sort(random.integers(0, rows, 2))
            damaged[band, start:end, column] += 0.6 * truth[band].std() * random.normal()
    return Case(truth, stored(damaged, truth), Clean(noise="none", stripes="columns"))


def spectra(truth, random):
    """Each of the scene's bands tells how much there is of a material with a smooth spectrum."""
    curves = ndimage.gaussian_filter1d(random.random((60, len(truth))), 4, axis=0) ** 2
    cube = np.tensordot(curves, truth[:, :160, :160], 1).astype(np.float32)
    noise = 0.3 * spreads(cube) * random.standard_normal(cube.shape, np.float32)
    return Case(cube, cube + noise, Clean(noise="gaussian"))


def enlarged(truth, random):
    coarse = truth[:, ::2, ::2]
    pair = (x.repeat(2, 1).repeat(2, 2) for x in (coarse, with_gaussian_noise(coarse, 0.3)))
    return Case(*pair, Clean(noise="gaussian"))


def with_holes(truth, holes, method=FILL):
    return Case(truth, np.where(holes, np.nan, truth).astype(np.float32), method, "filled")


def scan_gaps(truth, random):
    rows, columns = np.indices(truth.shape[1:])
    holes = (rows + columns // 7) % 32 < 2 + 8 * columns / truth.shape[2]
    return with_holes(truth, np.pad(holes[4:-4, 4:-4], 4))


def dead_pixels(truth, random):
    return with_holes(truth, random.random(truth.shape) < 0.1)


def voids(truth, random):
    holes = smooth_field(random, truth.shape[1:], 14) > 0.8
    return with_holes(truth, np.pad(holes[8:-8, 8:-8], 8))


def seasons(truth, random):
    """Dates of one band, in which the others say how the ground grows and what else changes."""
    ground, growth = truth[0].astype(np.float32), truth[-1] / truth[-1].std() * truth[0].std()
    wave = np.sin(np.arange(DATES) / 2)[:, None, None]
    shape, size = (DATES, *ground.shape), ground.std()
    restless = np.exp(0.5 * smooth_field(random, ground.shape, 8))
    weather = restless * smooth_field(random, shape, 3) + smooth_field(random, shape, 20)
    return ground + 0.3 * wave * (growth - growth.mean()) + 0.08 * size * weather


def clouds(truth, random):
    dates = seasons(truth, random)
    holes = smooth_field(random, dates.shape, 12) > 0.6
    return with_holes(dates, holes, replace(FILL, series=True))


def lost_dates(truth, random):
    holes = np.isin(np.arange(DATES), (2, 5))[:, None, None]
    return with_holes(seasons(truth, random), holes, replace(FILL, series=True))


def speckled_dates(truth, random):
    scene = backscatter(truth)
    dates = scene * np.exp(0.15 * smooth_field(random, (DATES, *scene.shape[1:]), 6))
    damaged = (dates * random.gamma(4, 1 / 4, dates.shape)).astype(np.float32)
    return Case(dates, damaged, Clean(noise="speckle", sar_scale="intensity", series=True))


CASES = {
    "Gaussian noise, faint": lambda *x: gaussian(*x, 0.1),
    "Gaussian noise, strong": lambda *x: gaussian(*x, 0.6),
    "Poisson noise": poisson,
    "Speckle, 1 look, intensity": speckle,
    "Speckle, 4 looks, amplitude": lambda *x: speckle(*x, 4, "amplitude"),
    "Speckle, 4 looks, decibels": lambda *x: speckle(*x, 4, "db"),
    "Bit errors": bit_errors,
    "Impulses": impulses,
    "Blur": blur,
    "Stripes on every line": stripes,
    "Stripes of 16 detectors": lambda *x: stripes(*x, 16),
    "Stripes that start and stop": broken_stripes,
    "Spectra of 60 bands": spectra,
    "Enlarged bands": enlarged,
    "Scan gaps": scan_gaps,
    "Dead pixels": dead_pixels,
    "Wide voids": voids,
    "Series: clouds": clouds,
    "Series: whole dates": lost_dates,
    "Series: speckle": speckled_dates,
}


def restored_with_deviations(case):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        method = replace(case.method, uncertainty=f"{folder}/uncertainty.tif")
        result = restore_array(case.damaged, method, workers=1)
        with rasterio.open(method.uncertainty) as source:
            return result, source.read()


def errors_and_deviations(case, result, deviations):
    judged = {
        "all": True,
        "filled": np.isnan(case.damaged),
        "touched": (case.damaged != case.truth) | (case.damaged != result),
    }[case.judged] & np.isfinite(deviations)
    return np.abs(result.astype(float) - case.truth)[judged], deviations[judged]


def scores(errors, deviations):
    """The share within 1.645 deviations, and the least sure fifth's error over the surest's."""
    fifths = np.array_split(errors[np.argsort(deviations, kind="stable")], 5)
    surest, least_sure = (np.sqrt(np.mean(x**2)) for x in (fifths[0], fifths[-1]))
    return np.mean(errors <= 1.645 * deviations), least_sure / max(surest, 1e-30)


def measure(name, case):
    clocked = partial(timed, clock=time.process_time)
    told, made = clocked(partial(restored_with_deviations, case))
    plain = clocked(partial(restore_array, case.damaged, case.method, workers=1))[0]
    within, ratio = scores(*errors_and_deviations(case, *made))
    row = name, case.judged, f"{within:.1%}", f"{ratio:.1f}", f"{told / plain - 1:+.0%}"
    print(f"| {' | '.join(row)} |", flush=True)


def main(bench):
    truth = bench.pixels(SIDE)[:3]
    restored_with_deviations(gaussian(truth[:, :64, :64], None))  # this loads the kernels
    print("| Damage | Judged | Within 1.645 deviations | Least sure fifth / surest | Added time |")
    print("|---|---|---|---|---|")
    for name, make in CASES.items():
        measure(name, make(truth, np.random.default_rng(0)))
    # On a small raster most of the time goes into learning, which the deviations hardly add to.
    measure("Gaussian noise, on 1200 x 1200 pixels", gaussian(bench.pixels(1200)[:3], None))
