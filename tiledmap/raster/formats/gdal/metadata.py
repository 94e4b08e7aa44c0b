"""What an open GDAL dataset says about itself."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import MaskFlags

from ...info import Band, Georeferencing, RasterInfo, check_size, is_document
from ...metadata.missing import bands_as_tagged
from ...source import check_dtype
from ...storage.gdal_access import GDAL_ERRORS

# Domains that describe how the input was stored, or that are carried in another way.
_STORAGE_DOMAINS = {
    *("IMAGE_STRUCTURE", "SUBDATASETS", "DERIVED_SUBDATASETS", "RPC", "TILING_SCHEME"),
    *("LocationInfo", "xml:VRT", "vrt_sources"),
}
# GDAL is laxer than Python about the documents that it embeds, and about characters.
_UNPARSABLE = re.compile(
    r'^( +)<Metadata domain="[^"]*" format="xml">.*?^\1</Metadata>'
    r"|[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]",
    re.DOTALL | re.MULTILINE,
)
_PIXEL_COUNT = "1"  # the usage of an attribute table's column that holds a histogram


def describe(dataset: Any) -> RasterInfo:
    check_size(dataset.height, dataset.width, dataset.count)
    kinds = [name.replace("complex_int16", "complex64") for name in set(dataset.dtypes)]
    dtype = check_dtype(np.result_type(*kinds), dataset.name)
    nbits = int(dataset.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", 0)) or None
    nbits = 16 if kinds == ["float16"] else nbits  # as GDAL before 3.11 describes these
    vrt = _as_vrt(dataset)
    bands = _describe_bands(dataset, vrt)
    info = RasterInfo(
        dataset.height,
        dataset.width,
        dtype.name,
        bands,
        masks=_count_masks(dataset, any(band.colour == "alpha" for band in bands)),
        maximum=2**nbits - 1 if nbits and dtype.kind == "u" else None,
        nbits=nbits,
        place=_locate(dataset),
        tags={"": _own_tags(dataset)} | _domains(dataset, 0, vrt),
    )
    if not any("complex" in kind for kind in kinds):
        bands = bands_as_tagged(info)
    return replace(info, bands=bands).with_shared_nodata()


def _count_masks(dataset: Any, has_alpha: bool) -> int:
    """Only masks that are stored count; the others follow from nodata or alpha."""
    flags = {frozenset(band) for band in dataset.mask_flag_enums}
    shared = [
        MaskFlags.per_dataset in band and not (has_alpha and MaskFlags.alpha in band)
        for band in flags
    ]
    if all(shared):
        return 1
    return int(dataset.count) if any(shared) or frozenset() in flags else 0


def _own_tags(dataset: Any) -> dict[str, str]:
    """NODATA_VALUES is carried as a mask, which GDAL would not let it be written beside."""
    return {name: value for name, value in dataset.tags().items() if name != "NODATA_VALUES"}


def _domains(dataset: Any, band: int, element: ElementTree.Element) -> dict[str, dict[str, str]]:
    """Of one band, or for 0 of the whole dataset."""
    names = [name for name in dataset.tag_namespaces(band) if name and name not in _STORAGE_DOMAINS]
    texts = {x.get("domain"): x.text for x in element.iterfind("Metadata[@format='json']")}
    domains = {}
    for name in names:
        if not is_document(name):
            domains[name] = dataset.tags(band, ns=name)
        elif text := texts.get(name) or _xml_document(dataset, band, name):
            domains[name] = {name: text}
    return {name: tags for name, tags in domains.items() if tags}


def _xml_document(dataset: Any, band: int, domain: str) -> str:
    """rasterio is never asked for JSON, which it mangles, or crashes on if there is no colon."""
    try:
        return str(dataset.tags(band, ns=domain).get(domain, "")) if domain[:4] == "xml:" else ""
    except UnicodeDecodeError as error:
        return error.object.decode("latin-1")


def loss_notes(dataset: Any, info: RasterInfo) -> list[str]:
    """On the JSON domains that a VRT does not show, as those of a GeoTIFF's bands."""
    lost = {
        name
        for index, kept in enumerate([info.tags, *(band.domains for band in info.bands)])
        for name in dataset.tag_namespaces(index)
        if name.startswith("json:") and name not in kept
    }
    return [f"The metadata in {name} cannot be read, and is not kept." for name in sorted(lost)]


def _describe_bands(dataset: Any, vrt: ElementTree.Element) -> tuple[Band, ...]:
    # rasterio makes each of these lists anew whenever it is asked.
    per_band = "dtypes", "nodatavals", "colorinterp", "descriptions", "units"
    columns = [getattr(dataset, name) for name in per_band]
    scalings = zip(dataset.scales, dataset.offsets, strict=True)
    bands = []
    for index, element, scaling, kind, nodata, colour, description, unit in zip(
        dataset.indexes, vrt.findall("VRTRasterBand"), scalings, *columns, strict=True
    ):
        # Scale and offset apply to the complex parts, not to the intensity made from them.
        scale, offset = (1.0, 0.0) if "complex" in kind else scaling
        band = Band(
            colour.name,
            description or "",
            scale,
            offset,
            unit or "",
            {k: v for k, v in dataset.tags(index).items() if not k.startswith("STATISTICS_")},
            _palette(dataset, index),
            domains=_domains(dataset, index, element),
            categories=[name.text or "" for name in element.iterfind("CategoryNames/Category")],
            attribute_table=_attribute_table(element),
            nodata=_nodata(nodata, kind, element),
        )
        bands.append(band)
    return tuple(bands)


def _as_vrt(dataset: Any) -> ElementTree.Element:
    """The dataset as a VRT describes it, which shows what rasterio has no call for."""
    with rasterio.MemoryFile(ext=".vrt") as file:
        try:
            rasterio.shutil.copy(dataset, file.name, driver="VRT", copy_src_mdd="YES")
        except GDAL_ERRORS:
            if not len(file):  # GDAL complains of a broken XML domain, but writes the rest
                raise
        text = file.read().decode(errors="replace")
    return ElementTree.fromstring(_UNPARSABLE.sub("", text))


def _nodata(declared: float | None, kind: str, band: ElementTree.Element) -> float | None:
    text = band.findtext("NoDataValue", "")
    if kind.endswith("int64") and text.lstrip("-").isdigit():
        return int(text)  # rasterio's float has too few digits
    if declared is None or not kind.startswith(("int", "uint")):
        return declared
    return float(math.trunc(declared)) if math.isfinite(declared) else None  # as GDAL masks


def _palette(dataset: Any, index: int) -> list[tuple[int, ...]]:
    try:
        return [entry for _, entry in sorted(dataset.colormap(index).items())]
    except ValueError:
        return []


def _attribute_table(band: ElementTree.Element) -> str:
    """Without its counts of pixels, which restoring makes untrue."""
    table = band.find("GDALRasterAttributeTable")
    if table is None:
        return ""
    is_count = [field.findtext("Usage") == _PIXEL_COUNT for field in table.iterfind("FieldDefn")]
    for parent, cell in [(table, "FieldDefn"), *((row, "F") for row in table.iterfind("Row"))]:
        for child, is_stale in zip(parent.findall(cell), is_count, strict=False):
            if is_stale:
                parent.remove(child)
    for index, field in enumerate(table.iterfind("FieldDefn")):
        field.set("index", str(index))
    return "" if all(is_count) else ElementTree.tostring(table, "unicode").strip()


def _locate(dataset: Any) -> Georeferencing:
    points, points_crs = dataset.gcps
    unplaced = dataset.transform.is_identity and not dataset.crs
    return Georeferencing(
        crs=dataset.crs.to_wkt(version="WKT2_2019") if dataset.crs else None,
        transform=None if unplaced else tuple(dataset.transform)[:6],
        gcps=[point.asdict() for point in points],
        gcp_crs=points_crs.to_wkt(version="WKT2_2019") if points_crs else None,
        rpcs=dataset.tags(ns="RPC"),
    )
