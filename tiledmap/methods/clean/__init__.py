"""One prior over space-by-band cliques, learned from the scene, under each kind of damage."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ...damage.registry import KINDS, PARAMETERS, OfferedBy
from ...errors import UsageError
from ...options import (
    Parser,
    PerBand,
    band_option,
    choice,
    flag_name,
    integer,
    listed,
    location,
    number,
    one_of,
    option,
    several,
    side_output,
    side_output_for_each,
    switch,
)
from ..base import DateByDate, Method, Reading, Rounds, SeriesRounds
from ..mask_option import parse_mask
from ..period_options import parse_between, parse_every
from ..psf_option import HELP, Psf, parse_psf, psf_files

if TYPE_CHECKING:
    from ...raster.info import RasterInfo

_NOISES = OfferedBy("clean", ("auto",))


def _stripes(value: object) -> str | float:
    if str(value).lower() in ("auto", "none", "columns", "rows"):
        return str(value).lower()
    try:
        return number(-180, 180)(value)
    except ValueError:
        raise ValueError("auto, none, columns, rows, or degrees from -180 to 180") from None


def _anchored(value: object) -> str:
    """The workers of a batch read the file too, and have other folders."""
    from ...raster.storage.locations import normalised

    return normalised(location(value))


def _picture(value: object) -> str:
    if not location(value).lower().endswith((".html", ".png")):
        raise ValueError("a name that ends in .html or .png")
    return location(value)


class _Unsaid(int):
    """A default that can be told from the same number when that is given."""


def _max_gap(value: object) -> int:
    return value if isinstance(value, _Unsaid) else integer(1)(value)


def _list_of(parse: Parser) -> Parser:
    return lambda value: several(parse)(value.split(",") if isinstance(value, str) else value)


def _looks(value: object) -> float:
    """In a list, 0 stands for a band without speckle."""
    return 0.0 if str(value) in ("0", "0.0") else number(0.2, 10_000)(value)


@dataclass(frozen=True, kw_only=True)
class Clean(Method):
    """Work out what is wrong with a raster, and restore it. Start here.

    The prior is a Gaussian mixture over small space-by-band cliques, learned from the scene
    itself, under the likelihood of the damage found. Options override the estimates. Values are in
    the raster's units: one for all bands, or a comma-separated list with one for each.
    Each band is judged on its own evidence, and those that are not images are copied.
    """

    command = "clean"

    noise: str | tuple[str, ...] = option(
        "auto",
        listed(choice(_NOISES)),
        "|".join(_NOISES),
        "The kind of damage: one for all the images in the file, or a list with one for each band.",
        per_band=True,
    )
    sigma: PerBand = band_option(
        number(0), "S", "Standard deviation of Gaussian noise; larger smooths more."
    )
    rate: float | None = option(
        None, number(0, 0.95), "P", "Share of the bits, samples or labels that are wrong."
    )
    looks: PerBand = band_option(_looks, "L", "Looks of the speckle; fewer smooths more.")
    sar_scale: str | None = one_of(
        ("intensity", "amplitude", "db", "display"),
        "How SAR values are stored; display is decibels stretched by any factor.",
    )
    gain: PerBand = band_option(
        number(0),
        "G",
        "Poisson noise has a variance of gain · (value - offset) + sigma².",
    )
    offset: PerBand = band_option(number(), "V", "The value that stands for no photons.")
    correlation: PerBand = option(
        None,
        listed(number(0, 0.95)),
        "R",
        "Of the noise between neighbours: one value, or down,across.",
    )

    stripes: str | float | None = option(
        None,
        _stripes,
        "auto|none|columns|rows|DEGREES",
        "The direction of stripes; degrees are anticlockwise from the columns. Default: auto, or "
        "none with --noise none.",
    )
    psf: Psf | None = option(None, parse_psf, "PSF", HELP)
    fill: bool = switch("Fill nodata inside the scene: stripes, dropped lines, dead pixels, voids.")
    max_gap: int = option(
        _Unsaid(24), _max_gap, "N", "The widest hole that --fill fills, in pixels."
    )
    series: bool = switch(
        "Take the rasters, or the bands of one, as dates of one place, and restore each with the "
        "help of the others. A cube with a time axis is a series by itself."
    )
    mask: Any = option(
        None,
        parse_mask,
        "FILE|FOLDER|NAME|none",
        "Samples not to trust, which --fill replaces: in a raster, in a folder's raster of the "
        "same name or date, or in the input's own band of this name, such as scl. Quality layers "
        "are decoded, and otherwise non-zero is not trusted. Default: under --fill, a "
        "product's own quality layer.",
    )
    mask_values: tuple[float, ...] | None = option(
        None, _list_of(number()), "LIST", "The mask's values that are not to be trusted: 3,8,9."
    )
    mask_bits: tuple[int, ...] | None = option(
        None, _list_of(integer(0, 62)), "LIST", "Likewise its bits, from 0 for the lowest: 1,3."
    )
    clouds: str | None = one_of(
        ("auto", "find", "none"),
        "Whether to look for clouds, haze and shadow in a series: auto does under --fill or "
        "--cloud-mask if the bands are optical, and none trusts the mask as it is. Default: auto, "
        "or none with --noise none.",
    )
    max_days: float | None = option(
        None, number(0), "N", "How far in time --fill may reach in a series. Default: any distance."
    )
    every: str | None = option(
        None,
        parse_every,
        "10d|1m|all",
        "Write the expected ground of each period in place of the dates: so many days, calendar "
        "months, or one composite. It implies --series and --fill.",
    )
    between: Any = option(
        None,
        parse_between,
        "FROM/TO",
        "Write only the dates or whole periods that these days touch, ends included: "
        "2024-06-01/2024-08-31. Dates outside still help. It implies --series.",
    )
    uncertainty: str | None = side_output_for_each(
        "Also write each sample's standard deviation, or for labels the chance of being wrong. "
        "For several inputs this and the next three name folders."
    )
    changes: str | None = side_output_for_each(
        "Also write what became of each sample: 0 kept, 1 restored, 2 filled, 3 left missing."
    )
    labels: str | None = side_output_for_each(
        "Of class probabilities, also write the class map: the likeliest band, or 0 for no data."
    )
    cloud_mask: str | None = side_output_for_each(
        "Of a series, also write each pixel's state: 0 clear, 1 cloud or haze, 2 shadow, 3 "
        "distrusted as a margin or by the given mask, 255 no data."
    )
    picture: str | None = option(
        None,
        _picture,
        "FILE.html|FILE.png",
        "Also draw before, after and what was removed: as one sheet, or as a page with sliders, "
        "the findings, and a series' dates. For several inputs it lists the scenes.",
        affects_pixels=False,
    )
    save_model: str | None = side_output("Also store what was found and learned, for --model.")
    model: str | None = option(
        None,
        _anchored,
        "FILE",
        "Restore with a saved model and estimate nothing, so that many rasters are treated alike.",
    )

    @property
    def kinds(self) -> set[str]:
        return {self.noise} if isinstance(self.noise, str) else set(self.noise)

    @property
    def looks_for_clouds(self) -> bool:
        """In a series, and unless it is told to, only in optical bands."""
        asked = self.clouds or ("none" if self.noise == "none" or self.model else "auto")
        return asked == "find" or (asked == "auto" and bool(self.fill or self.cloud_mask))

    @property
    def has_max_gap(self) -> bool:
        return not isinstance(self.max_gap, _Unsaid)

    def given_options(self, trait: str) -> dict[str, Any]:
        """Beside a model, which has a width of its own, even the usual one says something."""
        is_said = trait == "affects_pixels" and self.model and self.has_max_gap
        return super().given_options(trait) | ({"max_gap": self.max_gap} if is_said else {})

    @property
    def keeps_labels(self) -> bool:
        given = self.given_options("affects_pixels").keys() - {"noise", "rate", "fill", "max_gap"}
        given -= {"series", "mask", "mask_values", "mask_bits", "max_days", "model", "clouds"}
        given -= {"every", "between"}
        return self.kinds <= {"auto", "labels", "none"} and not given

    def check(self) -> None:
        if self.model:
            from .saved.file import load_model
            from .saved.model import check_options

            check_options(load_model(self.model), self)

    def is_local(self, dates: int) -> bool:
        """Holes are judged whole, and the dates of a series by counts of all their samples."""
        if (
            self.fill
            or self.mask
            or self.between
            or self.picture
            or self.given_options("per_output")
        ):
            return False
        if not self.model:
            return dates == 1
        from .saved.file import load_model

        return not load_model(self.model).max_gap

    def how_to_read(self) -> Reading:
        distrusts = self.looks_for_clouds or bool(self.cloud_mask)
        codes: dict[str, Any] = {x: getattr(self, x) or () for x in ("mask_values", "mask_bits")}
        own_mask = not self.mask and bool(self.fill or distrusts or any(codes.values()))
        mask = None if str(self.mask).lower() == "none" else self.mask
        return Reading(
            self.series or bool(self.every or self.between),
            True,
            None,
            self.max_days,
            mask,
            **codes,
            own_mask=own_mask,
            distrusts=distrusts,
            every=self.every,
            between=self.between,
        )

    def side_inputs(self) -> tuple[str, ...]:
        return (*psf_files(self.psf), *filter(None, [self.model]))

    def documents(self) -> tuple[str, ...]:
        return tuple(filter(None, [self.save_model, self.picture]))

    def picture_file(self) -> str | None:
        return self.picture

    def side_outputs(self, info: RasterInfo) -> dict[str, RasterInfo]:
        from .side_layouts import (
            changes_layout,
            cloud_mask_layout,
            labels_layout,
            uncertainty_layout,
        )

        layouts = {
            self.uncertainty: uncertainty_layout,
            self.changes: changes_layout,
            self.labels: labels_layout,
            self.cloud_mask: cloud_mask_layout,
        }
        return {name: layout(info) for name, layout in layouts.items() if name}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.every:
            object.__setattr__(self, "fill", True)
        if self.every and self.cloud_mask:
            raise UsageError(
                "--cloud-mask describes dates, and --every writes periods; use --changes"
            )
        self._check_models()
        sides = self.given_options("per_output").values()
        if len(set(sides)) < len(sides):
            raise UsageError("two outputs have the same name; give each its own")
        additive = self.kinds <= {"auto", "gaussian", "bitflip", "impulse", "none"}
        additive = additive and self.noise != "none"
        if self.psf and not (
            additive and not (self.looks or self.sar_scale or self.gain or self.correlation)
        ):
            raise UsageError(
                "--psf takes the noise to be white and Gaussian; remove other noise first"
            )
        if self.max_gap != Clean.max_gap and not self.fill:
            raise UsageError("--max-gap applies to --fill=True; add that")
        if self.max_days is not None and not self.fill:
            raise UsageError("--max-days applies to --fill=True; add that")
        if self.looks == 0:
            raise UsageError(
                "--looks must be at least 0.2; in a list, 0 marks a band without speckle"
            )
        taken = {
            x for k in self.kinds for x in (PARAMETERS if k == "auto" else KINDS[k].clean or ())
        }
        for name in PARAMETERS:
            if getattr(self, name) is not None and name not in taken:
                raise UsageError(
                    f"{flag_name(name)} does not apply to --noise={min(self.kinds)}; drop one"
                )
        if isinstance(self.correlation, tuple) and len(self.correlation) != 2:
            raise UsageError("--correlation takes one value, or two: down,across")
        if "bitflip" in self.kinds and (self.rate or 0) >= 0.5:
            raise UsageError(
                "bits that are wrong half the time say nothing; give a --rate below 0.5"
            )

    def _check_models(self) -> None:
        if self.model and self.save_model:
            raise UsageError("--model learns nothing for --save-model to store; drop one")
        searches = self.clouds == "find" or self.cloud_mask
        if (self.model or self.save_model) and (
            self.how_to_read().series or self.max_days is not None or searches
        ):
            raise UsageError(
                "a model restores each raster alone, which --series, --every, --between, "
                "--max-days and a search for clouds do not; drop those, or the model"
            )

    def load_rounds(self) -> Rounds:
        from . import pipeline

        return pipeline

    def load_series_rounds(self) -> SeriesRounds:
        from . import pipeline

        return DateByDate() if self.model else pipeline
