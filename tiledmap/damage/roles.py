"""What each band is. Every stage asks here, and nowhere else.

A source may declare a band's role. Otherwise its names give one (`recognition.names`), which its
pixels then refine: first as a glance shows them, and again once the kinds of damage are weighed.
"""

from __future__ import annotations

import numpy as np

from .labels import looks_like_classes
from .probabilities.scale import class_bands
from .recognition.metadata import SAR_SCALES
from .recognition.names import Role
from .sample import SceneSample
from .spectra.survey import spectral_bands

__all__ = ["MEASURED", "Role", "bands_with", "is_radar", "restored_bands", "roles_of"]

MEASURED = (Role.IMAGE, Role.MEASUREMENT, Role.SPECTRUM)  # what a detector saw of the ground


def roles_of(sample: SceneSample) -> list[Role]:
    if not sample.roles:
        sample.roles.extend(_decided(sample))
    return sample.roles


def bands_with(sample: SceneSample, *roles: Role) -> list[int]:
    return [band for band, role in enumerate(roles_of(sample)) if role in roles]


def is_radar(sample: SceneSample, band: int) -> bool:
    return max(sample.log_odds, key=lambda name: sample.log_odds[name][band]) in SAR_SCALES


def _decided(sample: SceneSample) -> list[Role]:
    said = [band.role for band in sample.encoding.bands]
    chances = [at for at, role in enumerate(said) if role == Role.PROBABILITY]
    if chances := chances or class_bands(sample):  # the bands beside these only describe them
        return [Role.PROBABILITY if at in chances else Role.QUALITY for at in range(len(said))]
    spectrum = spectral_bands(sample)
    said = [Role.IMAGE if role == Role.SPECTRUM else role for role in said]
    return [Role.SPECTRUM if at in spectrum else _alone(sample, at, x) for at, x in enumerate(said)]


def _alone(sample: SceneSample, band: int, said: Role) -> Role:
    if said not in MEASURED or sample.encoding.bands[band].scale != 1:
        return said
    cells = sample.cells
    values, valid = (x[band, :16].reshape(-1, x.shape[-1]) for x in (cells.pixels, cells.valid))
    return Role.CLASSES if valid.any() and looks_like_classes(values, valid) else said


def restored_bands(
    sample: SceneSample, categorical: np.ndarray, varied: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Which bands have their noise removed, and whether there is any image among them.

    Beside images, other bands describe them. Without any, they are themselves what is cleaned.
    """
    named = np.array([band.is_auxiliary for band in sample.encoding.bands])
    has_images = bool((varied & ~(categorical | named)).any())
    return ~(named | categorical) if has_images else ~(named & categorical), has_images
