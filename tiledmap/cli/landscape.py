"""A made-up multispectral scene: hills, forest, fields, a town, a river and a lake."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, spatial

# Reflectance times 10,000 in blue, green, red and near infrared.
_WATER, _FOREST, _SCRUB = (420, 560, 330, 180), (260, 520, 310, 3100), (620, 900, 980, 2500)
_ROAD, _ROOFS = (1350, 1450, 1520, 1750), ((1900, 2000, 2100, 2300), (800, 1000, 1750, 2100))
_CROPS = (
    (380, 850, 480, 4300),
    (900, 1350, 1650, 2800),
    (640, 860, 1100, 1700),
    (480, 980, 760, 3500),
)


def landscape(side: int = 512, seed: int = 0) -> np.ndarray:
    """(4, side, side) of uint16."""
    random = np.random.default_rng(seed)
    rows, columns = np.indices((side, side))

    def rough(slope: float, longest: float = 200) -> np.ndarray:
        frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)) + 1 / longest
        field = np.fft.irfft2(
            np.fft.rfft2(random.normal(size=(side, side))) / frequency**slope, (side, side)
        )
        return (field - field.mean()) / field.std()

    height = rough(2.6, 400)
    wooded = np.clip(0.6 + 1.5 * rough(1.5), 0, 1)[..., None]
    scene = (wooded * _FOREST + (1 - wooded) * _SCRUB) * (1 + 0.07 * rough(0.8)[..., None])
    light = np.sum(np.gradient(ndimage.gaussian_filter(height, 1)), axis=0)
    scene *= np.clip(1 + 0.2 * light / light.std(), 0.4, 1.6)[..., None]

    centres = random.uniform(0, side, (side * side // 650 + 2, 2))
    turned = np.array([[0.94, -0.34], [0.34, 0.94]])
    places = np.stack([rows, columns], axis=-1) @ turned
    parcel = spatial.KDTree(centres @ turned).query(places, p=np.inf)[1]
    farmed = (height[tuple(centres.astype(int).T)] < 0.3)[parcel]
    crops = np.array(_CROPS)[random.integers(0, len(_CROPS), len(centres))]
    crops = crops * random.uniform(0.85, 1.15, (len(centres), 1))
    scene[farmed] = (crops[parcel] * (1 + 0.025 * rough(1.3)[..., None]))[farmed]

    town = np.hypot(rows - 0.62 * side, columns - 0.36 * side) < side * (0.12 + 0.025 * rough(2))
    street = (places % 18 < 1.6).any(axis=-1)
    lots = random.random((side, side))[
        tuple(np.moveaxis((places // 4.5).astype(int) % side, -1, 0))
    ]
    scene[town & (lots < 0.3)], scene[town & (lots > 0.75)] = _ROOFS
    highway = np.abs(rows - 0.62 * side + 0.36 * (columns - 0.36 * side)) < 1.4
    river = np.abs(columns - 0.7 * side - 0.07 * side * np.sin(rows * 11 / side) - 5 * height) < 3.5
    scene[town & street] = _ROAD
    scene[river | (height < -1.45)] = _WATER
    scene[highway] = _ROAD
    return np.rint(ndimage.gaussian_filter(np.moveaxis(scene, -1, 0), (0, 0.6, 0.6))).astype(
        np.uint16
    )


def backscatter(side: int = 512, seed: int = 0) -> np.ndarray:
    """(1, side, side) of float32: radar intensity, in which water is dark and roofs are bright."""
    _, _, red, infrared = landscape(side, seed) / 10_000
    return (0.4 * infrared**1.5 + 4 * red**2)[None].astype(np.float32)
