"""The step that restores whole spectra."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...kernels.mixing import combine
from ...priors.denoiser import UnitDenoiser
from ...priors.images import Bands, squared
from ...priors.subspace import Subspace
from ..checking import unlike_noise
from ..denoising import learn_denoiser
from ..measuring.correlation import Correlation
from .survey import WILD, CubeSurvey, lone_outliers

_GROUP = 8  # components that share cliques
_FEATURE = 5  # bands over which a narrow feature of a spectrum is summed
_RARE = 5.5  # deviations outside the subspace that noise does not reach
_LEAST_SHOWN = 0.3  # of an axis; a guess from less of it would mostly be noise
_OUTSIDE = 0.005  # the scene's variance that is too faint to join the subspace, over the noise's
_SAMPLES_AT_ONCE = 400_000  # so that the copies of a strip stay in the cache
_BANDS_CHECKED = 16


@dataclass(frozen=True)
class RestoreSpectra:
    centres: np.ndarray
    sigmas: np.ndarray  # in the raster's units
    subspace: Subspace
    impulses: np.ndarray  # the bands that have any
    changed: np.ndarray  # the other bands inform these, and stay as they are
    denoisers: tuple[UnitDenoiser, ...] = ()
    extremes: np.ndarray | None = None  # of each component; no common material reaches them

    @classmethod
    def learn(
        cls,
        sample: Bands,
        survey: CubeSurvey,
        sigmas: np.ndarray,
        impulses: np.ndarray,
        random: np.random.Generator,
    ) -> RestoreSpectra:
        """`sigmas` are 0 for the bands without noise worth removing."""
        changed, sigmas = (sigmas > 0) | impulses, np.where(sigmas > 0, sigmas, survey.sigmas)
        # The survey's axes are for its own sigmas, so they are found again for those given.
        axes = np.linalg.qr(survey.subspace.axes * (survey.sigmas / sigmas)[:, None])[0]
        step = cls(survey.centres, sigmas, replace(survey.subspace, axes=axes), impulses, changed)
        if not np.allclose(sigmas, survey.sigmas, rtol=0.05):
            step = step._refitted(sample)
        components, valid = step._project(sample)
        denoisers = (
            learn_denoiser(
                components[x], np.broadcast_to(valid, components[x].shape), Correlation(), random
            )
            for x in step.groups
        )
        extremes = (
            2 * np.quantile(np.abs(components[:, valid]), 0.995, axis=1) + WILD
            if valid.any()
            else None
        )
        return replace(step, denoisers=tuple(denoisers), extremes=extremes)

    def _refitted(self, sample: Bands) -> RestoreSpectra:
        spectra = [self._whitened(x)[0][:, x.valid.all(axis=0)] for _, x in _strips(sample)]
        whitened = np.concatenate(spectra, axis=1)
        return replace(self, subspace=Subspace.fit(whitened, np.ones(len(whitened))))

    @property
    def groups(self) -> list[slice]:
        return [slice(at, at + _GROUP) for at in range(0, self.subspace.axes.shape[1], _GROUP)]

    @property
    def reach(self) -> int:
        return max(denoiser.reach for denoiser in self.denoisers)

    def _whitened(self, data: Bands) -> tuple[np.ndarray, np.ndarray]:
        """Over their sigmas, with stand-ins for wild and missing samples; and the components."""
        centres, sigmas = (
            x.astype(data.values.dtype)[:, None, None] for x in (self.centres, self.sigmas)
        )
        whitened = ((data.values - centres) / sigmas).astype(np.float32, copy=False)
        np.clip(whitened, -1e6, 1e6, out=whitened)
        missing, axes = ~data.valid, self.subspace.axes
        whitened[missing] = 0
        ragged = missing.any(axis=0) & data.valid.any(axis=0)
        if ragged.any():
            part, absent = whitened[:, ragged], missing[:, ragged]
            for _ in range(12):
                part = np.where(absent, combine(axes, combine(axes.T, part)), part)
            whitened[:, ragged] = part
        if self.impulses.any():
            sound = self._guiding_bands()
            guess = combine(np.linalg.pinv(axes[sound]), whitened[sound])
            observed = whitened
            for _ in range(2 if isinstance(sound, np.ndarray) else 4):
                fitted = combine(axes, guess)
                wild = lone_outliers(observed - fitted) & self.impulses[:, None, None]
                whitened = np.where(wild, fitted, observed)
                guess = combine(axes.T, whitened)
            return whitened, guess
        return whitened, combine(axes.T, whitened)

    def _guiding_bands(self) -> np.ndarray | slice:
        """Those without impulses give the first guess, if they are enough to show every axis."""
        axes = self.subspace.axes[~self.impulses]
        are_enough = len(axes) > 3 * axes.shape[1] and np.linalg.norm(axes, -2) > _LEAST_SHOWN
        return ~self.impulses if are_enough else slice(None)

    def _project(self, data: Bands) -> tuple[np.ndarray, np.ndarray]:
        components = np.concatenate(
            [self._whitened(strip)[1] for _, strip in _strips(data)], axis=1
        )
        return components, 2 * data.valid.sum(axis=0) > len(data.valid)

    def __call__(self, data: Bands) -> Bands:
        whitened = np.empty(data.values.shape, np.float32)
        components = np.empty((self.subspace.axes.shape[1], *whitened.shape[1:]), np.float32)
        for rows, strip in _strips(data):
            whitened[rows], components[rows] = self._whitened(strip)
        valid, restored = 2 * data.valid.sum(axis=0) > len(data.valid), components.copy()
        is_asked, variances = data.variance is not None, []
        for group, denoiser in zip(self.groups, self.denoisers, strict=True):
            present = np.broadcast_to(valid, components[group].shape)
            change, variance = denoiser.posterior(
                components[group] * present, present, data.corner, is_asked
            )
            restored[group] += change
            variances += [] if variance is None else [variance]
        if is_asked:
            where = data.valid & self.changed[:, None, None] & valid
            data = data.doubted(self._variance(np.concatenate(variances), data.values.dtype), where)
        values = whitened if data.values.dtype == np.float32 else np.empty_like(data.values)
        centres, sigmas = (
            x.astype(values.dtype)[:, None, None] for x in (self.centres, self.sigmas)
        )
        for rows, strip in _strips(data):
            spectra = self._with_rare_parts(whitened[rows], components[rows], restored[rows])
            where = strip.valid & self.changed[:, None, None] & valid[rows[1:]]
            values[rows] = np.where(where, spectra * sigmas + centres, strip.values)
        return Bands(values, data.valid, variance=data.variance)

    def objection(self, before: Bands, after: Bands) -> str:
        bands = np.flatnonzero(self.changed & ~self.impulses)
        bands = bands[:: len(bands) // _BANDS_CHECKED + 1]
        seen, left = (x.values[bands] / self.sigmas[bands, None, None] for x in (before, after))
        return unlike_noise(seen, left, before.valid[bands])

    def _variance(self, of_components: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Of each band, in the raster's units."""
        whitened = combine(self.subspace.axes**2, of_components) + np.float32(_OUTSIDE)
        return whitened * squared(self.sigmas.astype(dtype))[:, None, None]

    def _with_rare_parts(
        self, whitened: np.ndarray, components: np.ndarray, restored: np.ndarray
    ) -> np.ndarray:
        """What lies further outside the subspace than noise can is a rare material, and is kept."""
        axes, (bands, count) = self.subspace.axes, self.subspace.axes.shape
        spectra, left = combine(axes, restored), whitened - combine(axes, components)
        freedom, energy = bands - count, combine(np.ones((1, bands)), left * left)[0]
        sums = sum(left[at : bands - _FEATURE + 1 + at] for at in range(_FEATURE)) / _FEATURE**0.5
        is_broad, is_narrow = energy > freedom + _RARE * (2 * freedom) ** 0.5, np.abs(sums) > _RARE
        # A few strong pixels can make an axis of their own, which the prior then takes for noise.
        rare = is_broad | is_narrow.any(axis=0) | (np.abs(components - restored) > WILD).any(axis=0)
        if self.extremes is not None:
            rare |= (np.abs(components) > self.extremes[:, None, None]).any(axis=0)
        if rare.any():
            share = np.zeros((bands, np.count_nonzero(rare)), np.float32)
            for at in range(-2, _FEATURE + 2):  # the feature, with its wings
                own = np.clip(np.arange(bands) - at, 0, len(sums) - 1)
                share = np.maximum(share, is_narrow[:, rare][own])
            share = np.maximum(share, 1 - (freedom / np.maximum(energy[rare], freedom)) ** 2)
            # Its neighbours are of other materials, so they have no say in it.
            spectra[:, rare] = whitened[:, rare] - (1 - share) * left[:, rare]
        return spectra


def _strips(data: Bands) -> list[tuple[tuple[slice, slice], Bands]]:
    bands, rows, columns = data.values.shape
    step = max(_SAMPLES_AT_ONCE // (bands * columns), 1)
    places = [np.s_[:, top : top + step] for top in range(0, rows, step)]
    return [(place, data.cropped(place)) for place in places]
