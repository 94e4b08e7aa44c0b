"""A regularised inverse, then the mixture under the coloured noise that it leaves.

The inverse holds back the frequencies that the blur has weakened. What it would hold back of the
result is added to the data, and the mixture is applied again. That sharpens edges, where the
mixture lets such frequencies pass, and not the flat ground, where they would be noise.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, ndimage

from ...priors.denoiser import Infill, UnitDenoiser, tamed
from ...priors.images import Bands, Cells, column, squared
from ...priors.mixture import Clique, clique_side
from ...priors.neighbourhoods import extended
from ...priors.solving import conjugate_gradients, mix
from .psf import margin_for
from .spectrum import Periodograms, PowerLaw

_MOST_STEPS = 200
_LEAST_GAIN = 0.01  # in χ², for each sample along the edge
_PASSES = 2
_BOLDNESS = 0.55  # of Wiener's regularisation; the mixture does the rest, and knows where edges are
_DETAIL_SIDE = 9
_LOST_SHARE = 0.85  # the mixture brings back the rest, at edges


@dataclass(frozen=True)
class Inverse:
    """A Wiener filter on principal components, for bands with white noise of unit variance."""

    kernel: np.ndarray
    axes: np.ndarray  # (band, component)
    laws: list[PowerLaw]

    def spectra(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The blur's transfer function, and each component's prior precision."""
        centred = np.zeros(shape, np.float32)
        rows, columns = self.kernel.shape
        centred[:rows, :columns] = self.kernel
        transfer = fft.rfft2(np.roll(centred, (-(rows // 2), -(columns // 2)), (0, 1)))
        frequencies = fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])
        return transfer, np.array([1 / law(*frequencies) for law in self.laws], np.float32)

    def completed(self, image: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """The periodic image with what it should show where it has no data, from a first guess.

        Filtering that gives the estimate that the data alone would give. The less noise there is,
        the more steps it takes, or edges ring.
        """
        transfer, precision = self.spectra(image.shape[1:])
        whitening = precision / (np.abs(transfer) ** 2 + precision)

        def filtered(planes: np.ndarray, gains: np.ndarray) -> np.ndarray:
            components = fft.irfft2(fft.rfft2(mix(self.axes.T, planes)) * gains, image.shape[1:])
            return mix(self.axes, components) * ~valid

        easing = 1 / (whitening + 1e-4)
        residual = -filtered(image, whitening)
        return image + conjugate_gradients(
            lambda x: filtered(x, whitening),
            lambda x: filtered(x, easing),
            residual,
            _MOST_STEPS,
            _LEAST_GAIN * 2 * len(image) * sum(image.shape[1:]),
        )


@dataclass(frozen=True)
class Linear:
    """From an image to its sharpened principal components, each with noise of unit variance."""

    centres: np.ndarray
    sigmas: np.ndarray
    infill: Infill
    inverse: Inverse

    def gains(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The filter of each component, and the autocovariance of the noise after it."""
        transfer, precision = self.inverse.spectra(shape)
        gains = transfer.conj() / (np.abs(transfer) ** 2 + _BOLDNESS * precision)
        return gains, fft.irfft2(np.abs(gains) ** 2, shape)

    def held_back(self, shape: tuple[int, ...]) -> np.ndarray:
        """The share of each frequency of the scene that the blur and this filter together lose."""
        transfer, precision = self.inverse.spectra(shape)
        return np.asarray(1 / (1 + np.abs(transfer) ** 2 / (_BOLDNESS * precision)))

    def lost_part(self, components: np.ndarray) -> np.ndarray:
        shape, widths, inside = self._padding(*components.shape[1:])
        spectra = fft.rfft2(np.pad(components, widths, "symmetric"))
        return fft.irfft2(spectra * self.held_back(shape), shape)[inside]

    def _padding(self, height: int, width: int) -> tuple[tuple[int, ...], Any, Any]:
        """The shape of the transforms, the widths to pad by, and the index that undoes that."""
        pad = max(self.inverse.kernel.shape) + 8  # keeps opposite edges from meeting
        shape = tuple(fft.next_fast_len(side + 2 * pad, real=True) for side in (height, width))
        widths = ((0, 0), (pad, shape[0] - height - pad), (pad, shape[1] - width - pad))
        return shape, widths, np.s_[:, pad : pad + height, pad : pad + width]

    @property
    def noise(self) -> np.ndarray:
        return self.gains((256, 256))[1]

    def __call__(self, data: Bands) -> np.ndarray:
        shape, widths, inside = self._padding(*data.values.shape[1:])
        image = _in_sigmas(data, self.centres, self.sigmas)
        present = np.broadcast_to(data.valid.any(axis=0), image.shape)
        guess = extended(self.infill.across_bands(image, data.valid), present, widths[1][0])
        whole = self.inverse.completed(
            np.pad(guess, widths, "symmetric"), np.pad(data.valid, widths)
        )
        sharp = fft.irfft2(fft.rfft2(mix(self.inverse.axes.T, whole)) * self.gains(shape)[0], shape)
        return sharp[inside]


def _in_sigmas(data: Bands, centres: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return tamed((data.values - centres) / sigmas, data.valid)


@dataclass(frozen=True)
class Deconvolve:
    linear: Linear
    levels: np.ndarray  # of each component's noise after the linear step
    denoiser: UnitDenoiser
    reach: int

    @classmethod
    def learn(
        cls,
        sample: Bands,
        like: Cells,
        kernel: np.ndarray,
        sigmas: list[float],
        random: np.random.Generator,
    ) -> Deconvolve:
        centres = column(sample.centres())
        image = _in_sigmas(sample, centres, column(sigmas))
        infill, whole = Infill.learn(image, sample.valid), np.asarray(sample.valid.all(axis=0))
        steps = np.diff(image, axis=2)[:, whole[:, 1:] & whole[:, :-1]].astype(float)
        axes = np.linalg.eigh(steps @ steps.T)[1]
        present = np.broadcast_to(sample.valid.any(axis=0), image.shape)
        components = Bands(mix(axes.T, infill.across_bands(image, sample.valid)), present).cells(
            like
        )
        found = (
            Periodograms.of(*band, kernel)
            for band in zip(components.pixels, components.valid, strict=True)
        )
        laws = [
            x.scene(1.0) if x else PowerLaw(1e-3 * (1 + float(image.var())), 2.0) for x in found
        ]
        linear = Linear(centres, column(sigmas), infill, Inverse(kernel, axes, laws))
        noise = linear.noise
        levels = np.sqrt(noise[:, :1, :1])
        cells = sample.cells(like)
        # Each cell alone: in the mosaic, a blur would reach across from one to the next.
        sharp = [
            linear(Bands(cells.pixels[:, i], cells.valid[:, i])) / levels
            for i in range(cells.pixels.shape[1])
        ]
        learned = Bands.mosaic(Cells(np.stack(sharp, axis=1), components.valid), slice(None))
        clique = Clique.fitting(clique_side(len(image)), learned.valid)
        y, x, band = np.indices((clique.rows, clique.columns, clique.bands)).reshape(3, -1)
        covariance = (noise / levels**2)[band[:, None], y[:, None] - y, x[:, None] - x] * (
            band[:, None] == band
        )
        covariance = covariance + 1e-3 * np.eye(clique.size)
        denoiser = UnitDenoiser.learn(
            clique, covariance, learned.values.astype(np.float32), learned.valid, random
        )
        return cls(linear, levels, denoiser, margin_for(kernel))

    def _lost_detail(self, components: np.ndarray) -> np.ndarray:
        """The variance of the frequencies that the blur took for good.

        The power law says how much that is for each unit of the detail that came through, and the
        result shows how much detail came through at each place.
        """
        shape = 64, 64
        precision = self.linear.inverse.spectra(shape)[1]
        kept = 1 - self.linear.held_back(shape) ** _PASSES
        sines = np.sin(np.pi * fft.fftfreq(64))[:, None], np.sin(np.pi * fft.rfftfreq(64))
        curving = 4 * (sines[0] ** 2 + sines[1] ** 2)  # the Laplacian's transfer function
        lost, seen = (
            (x**2 / precision).sum(axis=(1, 2), keepdims=True) for x in (1 - kept, curving * kept)
        )
        detail = ndimage.laplace(components, axes=(1, 2)) ** 2
        local = ndimage.uniform_filter(detail, _DETAIL_SIDE, axes=(1, 2)).clip(0)
        return np.asarray(_LOST_SHARE * lost / (seen + 1e-30) * local)

    def __call__(self, data: Bands) -> Bands:
        if not data.valid.any():
            return data
        given = sharp = self.linear(data) / self.levels
        everywhere, is_asked = np.ones(sharp.shape, bool), data.variance is not None
        for turn in range(_PASSES):
            sharp = given + self.linear.lost_part(sharp) if turn else given
            change, variance = self.denoiser.posterior(sharp, everywhere, data.corner, is_asked)
            sharp = sharp + change
        if variance is not None:
            variance = variance * self.levels**2 + self._lost_detail(sharp * self.levels)
            in_sigmas = mix(self.linear.inverse.axes**2, variance)
            data = data.doubted(in_sigmas * squared(self.linear.sigmas), data.valid)
        bands = mix(self.linear.inverse.axes, sharp * self.levels)
        return data.updated(bands * self.linear.sigmas + self.linear.centres, data.valid)
