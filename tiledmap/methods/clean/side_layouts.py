"""How the rasters of `--uncertainty`, `--changes`, `--labels` and `--cloud-mask` are stored."""

from __future__ import annotations

from dataclasses import replace

from ...errors import UsageError
from ...raster.info import Band, RasterInfo

CHANGES = ("kept", "restored", "filled", "left missing")  # by their value
SKY, NO_DATA = ("clear", "cloud or haze", "shadow", "otherwise distrusted"), 255
NO_PROBABILITIES = (
    "--labels needs class probabilities, which are bands that sum to a constant; "
    "drop it, or give such a raster"
)


def uncertainty_layout(info: RasterInfo) -> RasterInfo:
    """A deviation takes its band's scale and unit, but no offset."""
    layout = _band_for_band(info, "standard deviation, or chance of a wrong label")
    pairs = zip(layout.bands, (info.bands[at] for at in info.data_bands), strict=True)
    bands = (replace(new, scale=abs(old.scale), unit=old.unit) for new, old in pairs)
    return replace(layout, bands=tuple(bands))


def changes_layout(info: RasterInfo) -> RasterInfo:
    layout = _band_for_band(info, "what became of each sample")
    bands = tuple(replace(band, categories=CHANGES) for band in layout.bands)
    return replace(layout, dtype="uint8", nodata=None, bands=bands)


def labels_layout(info: RasterInfo) -> RasterInfo:
    """A class has the number of its band."""
    if len(info.data_bands) < 2:
        raise UsageError(NO_PROBABILITIES)
    numbered = enumerate(info.data_bands, 1)
    names = (info.bands[at].description or f"class {number}" for number, at in numbered)
    band = Band(description="labels", categories=("no data", *names))
    dtype = "uint8" if len(band.categories) <= 256 else "uint16"
    return replace(info.companion(""), dtype=dtype, nodata=0, bands=(band,))


def _band_for_band(info: RasterInfo, meaning: str) -> RasterInfo:
    """Bands keep their names and coordinates, which may be dates."""
    names = (info.bands[at].description for at in info.data_bands)
    bands = tuple(Band(description=name or meaning, tags={"MEANING": meaning}) for name in names)
    axis = None if info.alpha_bands else info.axis
    return replace(info.companion(meaning), bands=bands, axis=axis)


def cloud_mask_layout(info: RasterInfo) -> RasterInfo:
    band = Band(description="cloud mask", categories=SKY)
    return replace(info.companion(""), dtype="uint8", nodata=NO_DATA, bands=(band,))
