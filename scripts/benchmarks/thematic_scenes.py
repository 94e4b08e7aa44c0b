"""Made-up sound rasters that are no ordinary photographs, stored as their products are."""

import numpy as np
from scipy import ndimage
from sound_scenes import between, fractal, made_up, parcels


def _whole_or_not(random, values, dtype):
    return np.rint(values).astype(dtype) if random.random() < 0.6 else values.astype(np.float32)


def _across(random, shape):
    """The two coordinates of a grid that is level, or turned."""
    angle = random.uniform(0, np.pi) * (random.random() < 0.6)
    row, column = np.indices(shape)
    return row * np.cos(angle) + column * np.sin(angle), column * np.cos(angle) - row * np.sin(
        angle
    )


def counts(random, shape):
    """People or buildings: rough near towns, even within districts, and none in the wild."""
    districts = parcels(random, shape, between(random, 8, 50))
    logs = random.uniform(0.5, 1.5) * fractal(random, shape, random.uniform(1.1, 1.8))
    logs += random.normal(0, random.uniform(0.1, 0.8), districts.max() + 1)[districts]
    roughness = random.uniform(0.1, 0.4) * np.exp(0.7 * fractal(random, shape, 1.8))
    logs += roughness * fractal(random, shape, random.uniform(0.5, 1.1))
    settled = fractal(random, shape, 1.4) > random.uniform(-3, 0.5)
    values = np.exp(logs.clip(-6, 6)) * between(random, 3, 300) * settled
    return _whole_or_not(random, values, "int32")


def percentages(random, shape):
    """Cover or occurrence, much of it at one end of the scale."""
    field = fractal(random, shape, random.uniform(0.9, 1.8)) + random.uniform(-1.5, 1)
    field += random.uniform(0, 0.3) * fractal(random, shape, 0.6)
    return np.rint((50 + between(random, 20, 200) * field).clip(0, 100)).astype(np.uint8)


def events(random, shape):
    """The year of a fire or a clearing, in ragged patches on a ground of zeros."""
    patches = parcels(random, shape, between(random, 4, 20))
    years = random.integers(1, 24, patches.max() + 1)[patches]
    is_hit = fractal(random, shape, random.uniform(0.8, 1.4)) > random.uniform(0.5, 2)
    return (years * is_hit).astype(np.uint8)


def climate(random, shape):
    """Rain, which is mostly 0, or a temperature, which follows the coast and the hills."""
    weather = fractal(random, shape, random.uniform(1.4, 2.6))
    if random.random() < 0.5:
        rain = (weather - random.uniform(-0.5, 1)).clip(0) ** random.uniform(1, 3)
        return (between(random, 0.5, 30) * rain).astype(np.float32)
    land = fractal(random, shape, random.uniform(1.3, 2)).clip(0)
    values = between(random, 0.5, 5) * weather - 3 * land + random.normal(0, 2) * (land > 0)
    return (values + random.choice([0, 15, 285])).astype(np.float32)


def _streets(random, shape):
    width = random.uniform(0.06, 0.3)
    return np.any([x / between(random, 10, 60) % 1 < width for x in _across(random, shape)], axis=0)


def surface(random, shape):
    """Heights of roofs and crowns, with or without the ground beneath them."""
    plots = parcels(random, shape, between(random, 5, 16))
    roofs = (random.exponential(8, plots.max() + 1) * (random.random(plots.max() + 1) < 0.5))[plots]
    trees = random.uniform(5, 30, shape) * (random.random(shape) < between(random, 0.003, 0.06))
    row, column = np.indices((7, 7)) - 3
    crown = -between(random, 0.5, 4) * (row**2 + column**2)
    crowns = ndimage.grey_dilation(trees, structure=crown) * (fractal(random, shape, 1.6) > -0.5)
    heights = np.maximum(crowns, roofs * ~_streets(random, shape) * (random.random() < 0.6))
    ground = (200 + between(random, 1, 30) * fractal(random, shape, 2.3)) * (random.random() < 0.6)
    return (heights + ground).astype(np.float32)


def _photographed(random, pattern):
    scene = made_up(random, pattern.shape, random.choice([1, 3, 4]))
    contrasts = random.choice([-1, 1]) * random.uniform(0.1, 0.6, (len(scene), 1, 1))
    scene *= np.exp(contrasts * ndimage.gaussian_filter(1.0 * pattern, random.uniform(0.4, 0.9)))
    top = random.choice([255, 4000])
    return np.rint(scene * top / scene.max()).astype(np.uint8 if top == 255 else np.uint16)


def row_crops(random, shape):
    fields, pattern = parcels(random, shape, between(random, 40, 300)), np.zeros(shape)
    for field in np.unique(fields):
        rows, plants = (np.cos(x * 6.28 / between(random, 3, 20)) for x in _across(random, shape))
        pattern += (fields == field) * rows * (1 + plants * random.integers(2))
    return _photographed(random, pattern * (1 + 0.3 * fractal(random, shape, 1.2)) / 2)


def street_grid(random, shape):
    return _photographed(random, 2 * _streets(random, shape))


SORTS = counts, percentages, events, climate, surface, row_crops, street_grid


def thematic(random, shape):
    """As (band, y, x)."""
    return SORTS[random.integers(len(SORTS))](random, shape).reshape(-1, *shape)
