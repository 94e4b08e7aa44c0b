"""Sound scenes and class maps of many sorts: made up, and cut from the rasters in a folder."""

import io
import warnings
from pathlib import Path

import numpy as np
import rasterio
from PIL import Image
from scipy import fft, ndimage, spatial


def between(random, low, high):
    """Evenly on a logarithmic scale."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def standardised(values):
    values = values - values.mean(axis=(-2, -1), keepdims=True)
    return values / (values.std(axis=(-2, -1), keepdims=True) + 1e-12)


def fractal(random, shape, slope):
    """Its amplitude falls as frequency to the power -`slope`, more so in one direction."""
    rows, columns = fft.fftfreq(shape[-2])[:, None], fft.rfftfreq(shape[-1])
    frequency = np.hypot(
        rows * between(random, 0.6, 1.6) + columns * random.normal(0, 0.3), columns
    )
    noise = fft.rfft2(random.standard_normal(shape, np.float32))
    return standardised(fft.irfft2(noise / (frequency + 0.008) ** slope, shape[-2:]))


def parcels(random, shape, size):
    """The number of the field in which each pixel lies."""
    centres = random.uniform(0, max(shape), (int(max(shape) ** 2 / size**2) + 3, 2))
    places = np.stack(np.indices(shape), axis=-1)[::2, ::2]
    nearest = spatial.KDTree(centres).query(places, p=random.choice([1, 2, np.inf]))[1]
    return nearest.repeat(2, 0).repeat(2, 1)[: shape[0], : shape[1]]


def made_up(random, shape, bands):
    """Layers of relief, fields, patchy texture and small bright things, each with a spectrum."""
    layers = [fractal(random, shape, random.uniform(1.1, 2.6))]
    if random.random() < 0.6:
        fields = parcels(random, shape, between(random, 6, 50))
        layers += list(random.normal(size=(2, fields.max() + 1))[:, fields])
    if random.random() < 0.5:
        layers.append(3 * np.tanh(between(random, 1, 20) * (fractal(random, shape, 2) - 0.5)))
    for _ in range(random.integers(3)):
        roughness = np.exp(random.uniform(0.4, 1.2) * fractal(random, shape, 1.8))
        texture = roughness * fractal(random, shape, random.uniform(0.6, 1.4))
        layers.append(between(random, 0.05, 0.7) * standardised(texture))
    spectra = random.normal(0.7, between(random, 0.1, 1), (bands, len(layers)))
    scene = np.tensordot(spectra, layers, 1)
    if random.random() < 0.25:  # forest from edge to edge, whose crowns and shadows the bands share
        canopy = fractal(random, shape, random.uniform(0.6, 1.2))
        canopy = canopy + random.uniform(0.1, 0.6) * fractal(random, scene.shape, 1.0)
        scene = standardised(scene) + between(random, 0.4, 3) * canopy
    scene = ndimage.gaussian_filter(scene, random.uniform(0.45, 1.0), axes=(1, 2))
    scene = standardised(scene) + random.uniform(0, 0.012) * random.normal(size=scene.shape)
    return np.exp(between(random, 0.04, 0.7) * scene.clip(-4, 4)) * between(random, 100, 8000)


class Library:
    """The rasters under some folders. Those with "class" or "cover" in their name are maps."""

    def __init__(self, paths=()):
        self.images, self.maps = [], []
        for path in (x for top in map(Path, paths) for x in [top, *sorted(top.rglob("*"))]):
            if path.suffix == ".tif":
                with warnings.catch_warnings(action="ignore"), rasterio.open(path) as source:
                    pixels = source.read(masked=True)
                is_map = "class" in path.name or "cover" in path.name
                (self.maps if is_map else self.images).append(pixels)

    def _crop(self, random, rasters, shape, bands, factor=1):
        """None if no place with data everywhere turns up."""
        rows, columns = shape[0] * factor, shape[1] * factor
        for _ in range(20 if rasters else 0):
            pixels = rasters[random.integers(len(rasters))]
            pixels = pixels if random.random() < 0.5 else pixels.transpose(0, 2, 1)
            spare = np.subtract(pixels.shape, (min(bands, len(pixels)), rows, columns))
            if spare.min() >= 0:
                band, top, left = random.integers(spare + 1)
                crop = pixels[band : band + bands, top : top + rows, left : left + columns]
                if not np.ma.is_masked(crop) and crop.std(axis=(1, 2)).min() > 0:
                    return crop.data
        return None

    def image(self, random, shape, bands, real_share):
        """Positive floats of (band, y, x), with up to `bands`."""
        factor, scene = random.choice([1, 1, 1, 1, 2, 2, 3, 5]), None
        if random.random() < real_share:
            scene = self._crop(random, self.images, shape, bands, factor)
        if scene is None:
            return made_up(random, shape, bands)
        blocks = scene.reshape(len(scene), shape[0], factor, shape[1], factor).astype(float)
        scene = blocks[:, :, 0, :, 0] if random.random() < 0.4 else blocks.mean(axis=(2, 4))
        return scene - min(scene.min() - 1, 0)

    def class_map(self, random, shape):
        found = self._crop(random, self.maps, shape, 1) if random.random() < 0.3 else None
        if found is not None:
            return found
        count = int(between(random, 2, 40))
        if random.random() < 0.3:
            index = parcels(random, shape, between(random, 5, 40))
            index = random.integers(count, size=index.max() + 1)[index]
        else:
            scores = fractal(random, (min(count, 12), *shape), random.uniform(0.9, 2.5))
            if random.random() < 0.4:  # classes that follow one another, as belts on a slope do
                heights = random.normal(size=(len(scores), 1, 1))
                scores = 0.5 * scores - 3 * np.abs(fractal(random, shape, 1.4) - heights)
            index = (scores + random.normal(0, 0.7, (len(scores), 1, 1))).argmax(axis=0)
        largest = random.choice([count, 100, 255, 60_000])
        codes = random.choice(largest, count, replace=False) + random.integers(2) * (largest < 255)
        return codes[index][None].astype(np.uint16 if largest > 255 else np.uint8)


def with_bright_things(random, scene):
    """Ships, roofs and small clouds: in every band, and spread a little by the optics."""
    shape = scene.shape[1:]
    crowding = np.exp(random.uniform(0, 2) * fractal(random, shape, 2))
    points = random.random(shape) < between(random, 1e-4, 1e-2) * crowding / crowding.mean()
    points = points * random.exponential(between(random, 2, 30), shape)
    width = random.uniform(0.42 if len(scene) == 1 else 0.15, 1.0)
    glow = ndimage.gaussian_filter(points, width) * random.uniform(0.6, 1.2, (len(scene), 1, 1))
    return scene + glow * scene.std(axis=(1, 2), keepdims=True)


def with_small_clouds(random, scene):
    """Fair-weather clouds and their shadows, seen so coarsely that many are single pixels."""
    shape = scene.shape[1:]
    field = fractal(random, shape, 1.8) + between(random, 0.5, 2) * fractal(random, shape, 0.3)
    field = standardised(field) - random.uniform(1.0, 3.0)
    cover = (field * between(random, 1, 8)).clip(0, 1)
    shade = 1 - random.uniform(0, 0.7) * np.roll(cover, random.integers(-4, 5, 2), (0, 1))
    white = scene.mean(axis=(1, 2), keepdims=True) * between(random, 2, 10)
    return (scene * shade * (1 - cover) + white * cover).clip(max=white * random.uniform(0.5, 1))


def resampler(random, shape, most=2.5):
    """A function that enlarges and turns an image, as reprojection does."""
    angle, zoom = random.uniform(-0.3, 0.3) * (random.random() < 0.7), between(random, 1, most)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix, order = turn / zoom, random.choice([0, 1, 1, 3] if zoom < 1.4 else [1, 3])
    offset = np.subtract(shape, matrix @ shape) / 2 + random.random(2)
    return lambda scene: np.array(
        [ndimage.affine_transform(x, matrix, offset, order=order, mode="mirror") for x in scene]
    )


def compressed(pixels, quality):
    """Bytes, after a trip through JPEG."""
    bands = []
    for band in pixels:
        Image.fromarray(band).save(file := io.BytesIO(), "JPEG", quality=int(quality))
        bands.append(np.array(Image.open(file)))
    return np.array(bands)
