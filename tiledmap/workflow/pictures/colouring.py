"""Colours that suit the data: true colour, decibels, shaded relief, or a palette."""

from __future__ import annotations

import colorsys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...damage.recognition.names import Role, mentions
from ...damage.speckle.power import Power
from ...methods.survey import encoding_of
from ...raster.info import RasterInfo
from ...raster.metadata.band_names import band_named

Verdicts = Sequence[Mapping[str, Any]]  # the rows of a report's `estimates.bands`
_NANOMETRES = (640, 550, 470)
_HEIGHTS = r"dem|dsm|dtm|elevation|heights?|srtm|metres?|meters?"
_SMOOTH = 0.025  # second differences over the range of the values, below which a band is terrain
_NO_DATA = (70, 0, 90)
_MOST_VALUES = 200_000


@dataclass(frozen=True)
class Choice:
    """The data bands to show, which are one or three, and what they are known to be."""

    bands: list[int]
    kind: str = ""  # "true colour", "decibels", "classes", or empty
    sar_scale: str | None = None

    @classmethod
    def of(cls, info: RasterInfo, verdicts: Verdicts = (), classes: Sequence[int] = ()) -> Choice:
        said = encoding_of(info).bands
        images = [at for at, x in enumerate(said) if not x.is_auxiliary] or list(range(len(said)))
        if colours := _true_colours(info):
            return cls(colours, "true colour")
        first = images[0]
        verdict = verdicts[first] if first < len(verdicts) else {}
        if said[first].role == Role.CLASSES or first in classes:
            return cls([first], "classes")
        if verdict.get("sar_scale") or said[first].log_odds()["intensity"] > 2:
            return cls([first], "decibels", verdict.get("sar_scale"))
        if len(images) > 8:  # neighbours in a spectrum look alike
            images = images[len(images) // 8 :: len(images) // 4]
        return cls(images[2::-1] if len(images) > 2 else [first])


def _true_colours(info: RasterInfo) -> list[int]:
    for names in (("red", "green", "blue"), ("B4", "B3", "B2", "B8")):  # the latter Sentinel-2's
        named = [band_named(info, x) for x in names]
        if all(x in info.data_bands for x in named):
            return [info.data_bands.index(x) for x in named[:3] if x is not None]
    with suppress(KeyError, ValueError):
        tags = ({k.lower(): x for k, x in info.bands[at].tags.items()} for at in info.data_bands)
        lengths = np.array([float(x["wavelength"]) for x in tags])
        errors = np.abs(
            np.subtract.outer(_NANOMETRES, lengths * (1000 if lengths.max() < 30 else 1))
        )
        if errors.min(axis=1).max() < 40:
            return list(map(int, errors.argmin(axis=1)))
    return []


@dataclass(frozen=True)
class Colouring:
    """It takes (band, y, x) of floats, with NaN for no data."""

    kind: str
    ends: np.ndarray  # the values of black and of white, as (2, band, 1, 1)
    power: Power | None = None
    palette: Sequence[Sequence[int]] = ()

    @classmethod
    def learn(
        cls,
        info: RasterInfo,
        choice: Choice,
        like: Sequence[np.ndarray],
        detail: np.ndarray | None = None,
    ) -> Colouring:
        """`like` are pictures to suit, and `detail` is a part of one at full size."""
        said, kind, power = encoding_of(info).bands[choice.bands[0]], choice.kind, None
        values = np.concatenate([x.reshape(len(x), -1) for x in like], axis=1)
        values = values[:, :: values.shape[1] // _MOST_VALUES + 1]
        if kind == "decibels":
            power = Power.learn(said, choice.sar_scale, values[np.isfinite(values)])
            values = _decibels(values, power)
        ends = np.array([_ends(x) for x in ([values] if kind == "true colour" else values)]).T
        is_named = mentions(_HEIGHTS, f"{said.name} {said.context}")
        if not kind and len(values) == 1:
            is_smooth = info.limits[0] < 0 and _is_smooth(
                like[0] if detail is None else detail, ends
            )
            kind = "shaded relief" if is_named or is_smooth else "grey"
        palette = info.bands[info.data_bands[choice.bands[0]]].palette
        return cls(kind or "false colour", ends[..., None, None], power, palette)

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        """As (y, x, 3) of bytes."""
        with np.errstate(all="ignore"):
            if self.kind == "classes":
                colours = _of_classes(np.nan_to_num(pixels[0]), self.palette)
            else:
                shades = ((self.measured(pixels) - self.ends[0]) / np.ptp(self.ends, axis=0)).clip(
                    0, 1
                )
                shades = shades ** (0.7 if "colour" in self.kind else 1)
                if self.kind == "shaded relief":
                    shades = 0.3 * shades + 0.7 * _lit(pixels[0])
                colours = 255 * np.moveaxis(shades, 0, -1)
        return _with_gaps(colours, pixels)

    def measured(self, pixels: np.ndarray) -> np.ndarray:
        return _decibels(pixels, self.power) if self.power else pixels

    def removed(self, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, str]:
        """Grey where nothing was, with a caption."""
        with np.errstate(all="ignore"):
            taken = self.measured(before) - self.measured(after)
            if self.kind == "classes":
                return _with_gaps(
                    np.where(taken[0] == 0, 128, 255)[..., None], taken
                ), "changed: white"
            sizes = np.abs(taken[np.isfinite(taken) & (taken != 0)])
            reach = float(np.quantile(sizes, 0.99)) if len(sizes) else 1.0
            colours = 127.5 * (1 + np.moveaxis(taken / reach, 0, -1).clip(-1, 1))
        words = (
            f"±{float(f'{reach:.3g}'):,g}{' dB' * bool(self.power)}" if len(sizes) else "nothing"
        )
        return _with_gaps(colours, taken), words


def _with_gaps(colours: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    is_gap = ~np.isfinite(pixels).all(axis=0)[..., None]
    return np.where(is_gap, _NO_DATA, np.nan_to_num(colours)).astype(np.uint8)


def _ends(values: np.ndarray) -> tuple[float, float]:
    values = values[np.isfinite(values)].astype(float)
    if not len(values):
        return 0.0, 1.0
    low, high = np.quantile(values, (0.01, 0.99))
    low, high = (low, high) if high > low else (values.min(), values.max())
    return low, high if high > low else low + max(abs(low), 1)


def _decibels(values: np.ndarray, power: Power) -> np.ndarray:
    if power.scale == "display":
        return values
    with np.errstate(all="ignore"):
        return np.asarray(10 * np.log10(np.maximum(power.of(values.astype(float)), 1e-10)))


def _is_smooth(pixels: np.ndarray, ends: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        bends = np.abs(np.diff(pixels[0], 2))
    bends = bends[np.isfinite(bends)]
    return bool(len(bends) and 0 < bends.mean() < _SMOOTH * np.ptp(ends))


def _lit(heights: np.ndarray) -> np.ndarray:
    """From the north-west, as maps are. The steepest slopes are nearly black or white."""
    if min(heights.shape) < 2:
        return np.full(heights.shape, 0.5)
    slopes = np.nan_to_num(sum(np.gradient(heights.astype(float))), posinf=0, neginf=0)
    return np.asarray(0.5 + 0.5 * np.tanh(slopes / (2 * np.abs(slopes).mean() or 1)))


def _of_classes(labels: np.ndarray, palette: Sequence[Sequence[int]]) -> np.ndarray:
    if len(palette):
        return np.asarray(np.array(palette)[labels.clip(0, len(palette) - 1).astype(int), :3])
    # Steps of the golden section keep neighbouring numbers apart.
    hues = [colorsys.hsv_to_rgb(at * 0.618034 % 1, 0.6, 0.95 - 0.2 * (at % 3)) for at in range(256)]
    return np.asarray(255 * np.array(hues)[np.mod(labels, 251).astype(int)])
