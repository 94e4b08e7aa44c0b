"""Seeded cases of every kind of damage, as files hold it: correlated, resampled, quantised,
clipped, compressed, small and textured. They fit the odds of recognition, and test them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special
from sound_scenes import (
    between,
    compressed,
    fractal,
    resampler,
    standardised,
    with_bright_things,
    with_small_clouds,
)
from thematic_scenes import thematic

DECIBEL = 10 / np.log(10)


@dataclass
class Case:
    """`kinds` has one word for each band: a kind of damage, a scale of SAR, or "" for noise so
    faint that it is neither worth removing nor wrong to remove."""

    truth: np.ndarray
    damaged: np.ndarray
    kinds: list[str]
    unit: float = 1.0  # the scale factor that its file would declare


def _stored(random, scene):
    """The scene in the units of some product, and a function that stores values as that does."""
    low, high = np.quantile(scene, [0.002, 0.998], axis=(1, 2), keepdims=True)
    dtype = random.choice(["uint8", "uint16", "int16", "float32"], p=[0.3, 0.35, 0.1, 0.25])
    if dtype == "float32":
        scene = (scene - low * random.choice([0, 0, 1, 1.3])) * between(random, 1e-4, 10)
        return scene, lambda values: values.astype(np.float32)
    if dtype == "uint8" and (scene.max() > 255 or random.random() < 0.4):
        scene = (scene - low) / (high - low + 1e-9) * between(random, 50, 290)
        scene = (scene + random.uniform(-3, 30)).clip(0, 255)
    elif dtype != "uint8":
        scene = scene * between(random, 200, 15_000) / high.max() + random.choice(
            [0, 0, 1000, 7000]
        )
    limits = np.iinfo(dtype)
    scene = scene.clip(limits.min, limits.max)
    return scene, lambda values: np.rint(values).clip(limits.min, limits.max).astype(dtype)


def _worth(kind, truth, noise):
    """Noise is worth removing if it is a fair part of the fine detail on ordinary ground."""
    kinds, details = [], np.array([ndimage.laplace(band).ravel() for band in 1.0 * truth])
    for at, (band, added) in enumerate(zip(1.0 * truth, noise, strict=True)):
        others, own = np.delete(details, at, axis=0), details[at]
        if len(others):  # detail that other bands show too does not hide the noise
            own = own - np.linalg.lstsq(others[:, ::5].T, own[::5])[0] @ others
        ordinary = np.quantile(ndimage.uniform_filter(own.reshape(band.shape) ** 2, 8), 0.3)
        share = np.mean(ndimage.laplace(added) ** 2) / (ordinary + 1e-30)
        share = min(share, (added.std() / (0.03 * band.std() + 1e-30)) ** 2)
        kinds.append(kind if share > 0.25 else "" if share > 0.02 else "none")
    return kinds


def _noise(random, shape, correlated_share):
    noise = random.standard_normal(shape)
    if random.random() < correlated_share:
        widths = random.uniform(0.45, 1.1) * random.uniform(0.8, 1.2, 2)
        noise = standardised(ndimage.gaussian_filter(noise, widths, axes=(1, 2)))
    return noise


def sound(random, scene):
    if len(scene) > 1 and random.random() < 0.12:  # indices such as NDVI
        index = random.choice([-1, 1]) * (scene[1:] - scene[:-1]) / (scene[1:] + scene[:-1])
        index = standardised(index) * between(random, 0.03, 0.25) + random.uniform(-0.2, 0.8)
        pixels = index.clip(-1, 1).astype(np.float32)
        pixels = pixels if random.random() < 0.6 else np.rint(1e4 * pixels).astype(np.int16)
        return Case(pixels, pixels, ["none"] * len(pixels))
    if random.random() < 0.2:
        scene = resampler(random, scene.shape[1:], 5)(scene)
    if random.random() < 0.04:  # an angle, a temperature, or the relief of a plain
        smooth = fractal(random, scene.shape, random.uniform(2.3, 4)) * between(random, 0.5, 30)
        pixels = (np.rint if random.random() < 0.6 else np.array)(smooth + random.uniform(20, 300))
        pixels = pixels.astype(random.choice(["int16", "float32"]))
        return Case(pixels, pixels, ["none"] * len(pixels))
    if random.random() < 0.25:  # what every good sensor has, smoothed by the product's resampling
        level = np.minimum(0.012 * scene.mean(axis=(1, 2)), 0.2 * scene.std(axis=(1, 2)))
        level *= random.uniform(0.3, 1, len(scene))
        scene = scene + level[:, None, None] * _noise(random, scene.shape, 1)
    scene, store = _stored(random, scene)
    pixels = store(scene)
    if pixels.dtype == np.uint8 and random.random() < 0.25:
        pixels = compressed(pixels, random.uniform(60, 97))
    return Case(pixels, pixels, ["none"] * len(pixels))


def gaussian(random, scene, strongest=0.8):
    scene, store = _stored(random, scene)
    if random.random() < 0.06:  # whole metres on a plain: few values, yet no class map
        scene = 40 + between(random, 1, 8) * standardised(scene)
        store = lambda values: np.rint(values).astype(np.int16)  # noqa: E731
    spreads = scene.std(axis=(1, 2), keepdims=True)
    spreads = spreads if random.random() < 0.6 else spreads.mean() + 0 * spreads
    sigmas = between(random, 0.04, strongest) * spreads * random.uniform(0.7, 1.4, spreads.shape)
    sigmas *= random.random(sigmas.shape) > (0.5 if random.random() < 0.15 else 0)
    is_shared = random.random() < 0.2 and sigmas.max() > 0.12 * spreads.max()
    damaged = store(scene + sigmas * _noise(random, scene.shape, is_shared))
    if damaged.dtype == np.uint8 and random.random() < 0.08:
        damaged = compressed(damaged, random.uniform(90, 98))
    return Case(
        store(scene), damaged, _worth("gaussian", store(scene), 1.0 * damaged - store(scene))
    )


def poisson(random, scene):
    signal = scene - scene.min(axis=(1, 2), keepdims=True) * random.choice([0, 0.9, 1, 1])
    photons = between(random, 2, 400) * signal / signal.mean(axis=(1, 2), keepdims=True)
    photons += random.uniform(0.1, 1)
    gain = 1 if random.random() < 0.5 else between(random, 0.01, 50)
    read_noise = random.uniform(0, 0.5) * (random.random() < 0.3) * photons.mean() ** 0.5
    counts = random.poisson(photons) + read_noise * random.standard_normal(scene.shape)
    offset = random.choice([0, 0, 0, 100 * gain])
    truth, damaged = gain * photons + offset, (gain * counts + offset).astype(np.float32)
    if gain >= 1 and damaged.max() < 65535 and random.random() < 0.6:
        damaged = np.rint(damaged).clip(0).astype(np.uint8 if damaged.max() < 255 else np.uint16)
    kinds = _worth("poisson", truth, damaged - truth)
    # Where the brightness hardly varies the noise does not either, and is as good as Gaussian.
    dark, bright = np.quantile(photons + read_noise**2, [0.05, 0.95], axis=(1, 2))
    is_even = (bright < 1.7 * dark) & (gain != 1 or bool(offset or read_noise))
    return Case(truth, damaged, ["" if even else x for x, even in zip(kinds, is_even, strict=True)])


def _under_outliers(random, scene, *, whole=False):
    scene, store = _stored(random, scene)
    while whole and store(scene).dtype.kind == "f":
        scene, store = _stored(random, scene - scene.min() + 1)
    sigmas = between(random, 0.03, 0.3) * (random.random() < 0.25) * scene.std(axis=(1, 2))
    return store(scene), store(scene + sigmas[:, None, None] * random.standard_normal(scene.shape))


def _struck(kind, truth, before, after):
    """Outliers count where there are enough of them that stand clear of the scene."""
    spreads = truth.std(axis=(1, 2), keepdims=True)
    plain = (np.abs(1.0 * after - before) > spreads).sum(axis=(1, 2))
    changed = (after != before).any(axis=(1, 2)) | (before != truth).any(axis=(1, 2))
    kinds = [kind if n >= 12 else "" if x else "none" for n, x in zip(plain, changed, strict=True)]
    return Case(truth, after, kinds)


def _some_bands(random, count):
    return random.random((count, 1, 1)) > (0.5 if random.random() < 0.1 else 0)


def bitflip(random, scene):
    truth, before = _under_outliers(random, scene, whole=True)
    words, depth = before.view(f"u{before.itemsize}").copy(), 8 * before.itemsize
    if random.random() < 0.2:  # a sensor of fewer bits than the type has
        depth = max(int(words.max()).bit_length(), 8)
    rates = between(random, 2e-4, 0.15) * _some_bands(random, len(words))
    for bit in range(depth):
        words ^= (random.random(words.shape, np.float32) < rates).astype(words.dtype) << bit
    return _struck("bitflip", truth, before, words.view(before.dtype))


def impulse(random, scene):
    truth, before = _under_outliers(random, scene)
    ends = before.min(axis=(1, 2), keepdims=True), before.max(axis=(1, 2), keepdims=True)
    if before.dtype.kind != "f" and random.random() < 0.5:
        ends = np.iinfo(before.dtype).min, np.iinfo(before.dtype).max
    shape = before.shape if random.random() < 0.8 else before.shape[1:]
    salt = random.random(shape) < random.choice([0.5, 0.5, 0.5, 0, 1])
    place = random.random(shape) if random.random() < 0.5 else salt
    values = ends[0] + place * (1.0 * ends[1] - ends[0])
    hit = random.random(shape) < between(random, 0.002, 0.4) * _some_bands(random, len(before))
    return _struck("impulse", truth, before, np.where(hit, values, before).astype(before.dtype))


def _fades(random, shape, looks):
    """Speckle of mean 1, which neighbours share if the radar was oversampled."""
    if random.random() < 0.35:
        return random.gamma(looks, 1 / looks, shape)
    widths = random.uniform(0.4, 1.6) * random.uniform(0.75, 1.2, 2)
    if looks in (1, 2, 3):
        parts = random.standard_normal((2 * int(looks), *shape), np.float32)
        return (standardised(ndimage.gaussian_filter(parts, widths, axes=(2, 3))) ** 2).mean(axis=0)
    field = ndimage.gaussian_filter(random.standard_normal(shape), widths / 1.35, axes=(1, 2))
    normal = np.linspace(-5, 5, 201)
    table = special.gammaincinv(looks, special.ndtr(normal)) / looks
    return np.interp(standardised(field), normal, table)


def speckle(random, scene):
    scene = scene[: random.choice([1, 2, 2, 4])]
    logs = standardised(np.log(scene.clip(scene.mean() / 30))).clip(-5, 5) * between(
        random, 0.12, 1.6
    )
    if random.random() < 0.5:  # forest and towns are rough down to the pixel
        logs += random.uniform(0, 0.35) * fractal(random, scene.shape[1:], random.uniform(0.4, 1.2))
    power = np.exp(logs)
    power = with_bright_things(random, power) if random.random() < 0.5 else power
    scale = random.choice(["intensity", "amplitude", "db", "display"], p=[0.37, 0.3, 0.25, 0.08])
    looks = random.choice([1, 1, 2, 3, 4, 4.4, between(random, 4, 10), between(random, 4, 25)])
    floor = between(random, 0.02, 0.7) * (random.random() < 0.2) * np.median(power)
    observed = (power + floor) * _fades(random, scene.shape, looks)
    if random.random() < 0.25:
        power, observed = map(resampler(random, scene.shape[1:], 1.8), (power, observed))
        power, observed = power.clip(1e-4), np.abs(observed)
    observed -= floor  # thermal noise is subtracted, and what falls below zero may be floored
    if scale != "intensity" or random.random() < 0.5:
        observed = observed.clip(random.choice([1e-6, 1e-3]))
    level = between(random, 0.002, 0.4) if random.random() < 0.7 else between(random, 1e3, 1e5)
    stored = _on_scale(random, scale, level * np.array([power, observed]))
    if scale == "db" and random.random() < 0.3:  # in tenths or hundredths, declared or not
        factor = random.choice([10, 100])
        whole = np.rint(factor * stored).astype(np.int16)
        return Case(*whole, [scale] * len(scene), 1 / factor if random.random() < 0.7 else 1.0)
    return Case(*stored, [scale] * len(scene))


def _on_scale(random, scale, power):
    if scale == "display":
        decibels = DECIBEL * np.log(power)
        low, high = np.quantile(
            decibels[1], [between(random, 1e-4, 0.2), 1 - between(random, 1e-5, 0.02)]
        )
        return np.rint(255 * (decibels - low) / (high - low)).clip(0, 255).astype(np.uint8)
    if scale == "db":
        return (DECIBEL * np.log(power)).astype(np.float32)
    values = np.sqrt(power) if scale == "amplitude" else power
    if random.random() < (0.6 if scale == "amplitude" else 0.12):
        top = 255 if scale == "amplitude" and random.random() < 0.2 else 65535
        values = values * between(random, 30, 100 if top == 255 else 1500) / np.median(values)
        return np.rint(values).clip(0, top).astype(np.uint8 if top == 255 else np.uint16)
    return values.astype(np.float32)


def labels(random, truth):
    classes, rate = np.unique(truth), between(random, 0.003, 0.35) * (random.random() < 0.75)
    wrong = random.choice(classes, truth.shape)
    noisy = np.where(random.random(truth.shape) < rate, wrong, truth)
    dtype = random.choice([truth.dtype.name] * 5 + ["float32", "uint16"])
    return Case(truth.astype(dtype), noisy.astype(dtype), ["labels" if len(classes) > 1 else ""])


_SHARES = {sound: 34, gaussian: 21, poisson: 8, bitflip: 6, impulse: 7, speckle: 18, labels: 6}


def draw(seed, library, sides=(44, 300), real_share=0.65, strongest=0.8):
    """`strongest` bounds Gaussian noise, in spreads of the scene."""
    random = np.random.default_rng(seed)
    damage = random.choice(list(_SHARES), p=np.array(list(_SHARES.values())) / 100)
    side = between(random, *sides)
    shape = int(side), int(side * random.uniform(1, 1.2))
    if damage is labels:
        return labels(random, library.class_map(random, shape))
    scene = library.image(random, shape, random.choice([1, 1, 1, 2, 3, 4]), real_share)
    if random.random() < 0.2:
        scene = with_bright_things(random, scene)
    if random.random() < 0.15:
        scene = with_small_clouds(random, scene)
    if random.random() < 0.2:  # shadows and water are as dark as roofs and clouds are bright
        turned = random.random((len(scene), 1, 1)) < 0.6
        scene = np.where(turned, 1.1 * scene.max(axis=(1, 2), keepdims=True) - scene, scene)
    return damage(random, scene, strongest) if damage is gaussian else damage(random, scene)


def data_mask(seed, shape):
    """Mostly all True; now and then with a collar, or with scan gaps that differ by band."""
    random, (band, row, column) = np.random.default_rng((seed, 1)), np.indices(shape)
    if random.random() < 0.07:
        return (row + column // 5 + band * random.integers(2)) % 32 >= random.integers(1, 12)
    return column - row * random.uniform(0, 0.6) >= 0 if random.random() < 0.07 else band >= 0


def misregistered(random, library, shape):
    """Sound bands that were sampled coarsely and a little apart, so each has its own aliasing."""
    scene = library.image(random, (2 * shape[0], 2 * shape[1]), random.integers(2, 6), 0.5)
    if len(scene) > 1 and random.random() < 0.5:  # neighbours in the spectrum are nearly alike
        scene[1:] = scene[:1] + random.uniform(0.05, 0.5) * (scene[1:] - scene[:1])
    shifts = random.normal(0, random.uniform(0.15, 0.7), (len(scene), 2))
    scene = np.array(
        [ndimage.shift(x, by, order=1, mode="mirror") for x, by in zip(scene, shifts, strict=True)]
    )
    return sound(
        random, ndimage.gaussian_filter(scene, random.uniform(0, 0.7), axes=(1, 2))[:, ::2, ::2]
    )


def quicklook(random, library, shape):
    """SAR of few looks, stretched to bytes with much of its dark tail cut off."""
    scene = standardised(library.image(random, shape, 1, 0.5)).clip(-4, 4) * between(
        random, 0.1, 1.2
    )
    looks = random.choice([1, 1, 2, 3])
    logs = np.array([scene, scene + np.log(_fades(random, scene.shape, looks))])
    low, high = (
        np.quantile(logs[1], between(random, 0.01, 0.5)),
        logs[1].max() + random.uniform(-1, 3),
    )
    return Case(
        *np.rint(255 * (logs - low) / (high - low)).clip(0, 255).astype(np.uint8), ["display"]
    )


def draw_hard(seed, library):
    """Cases that are easily taken for Gaussian noise, and Gaussian noise to tell them from."""
    random = np.random.default_rng(seed)
    shape, share = (int(between(random, 40, 200)),) * 2, random.random()
    if share < 0.3:
        return gaussian(random, library.image(random, shape, random.integers(1, 5), 0.65), 0.3)
    return (misregistered if share < 0.8 else quicklook)(random, library, shape)


def draw_thematic(seed):
    """Mostly sound. The rest are damaged, so that their look alone does not pass for soundness."""
    random = np.random.default_rng(seed)
    pixels = thematic(random, (int(between(random, 44, 300)),) * 2)
    if random.random() < 0.25 and pixels.std(axis=(1, 2)).min():
        return random.choice([gaussian, gaussian, impulse])(random, 1.0 + pixels - pixels.min())
    is_map = len(np.unique(pixels)) < 30  # "labels" stands for a class map, sound or not
    return Case(pixels, pixels, ["labels" if is_map else "none"] * len(pixels))
