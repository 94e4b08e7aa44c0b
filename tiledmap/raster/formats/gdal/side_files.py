"""What a GeoTIFF has no place for, in the `.aux.xml` file that GDAL reads beside it."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from ...info import Band, RasterInfo, is_document

_END = "</PAMDataset>"


def tagged_nodata(info: RasterInfo) -> float | None:
    """The nodata for the TIFF's own tag, which serves all bands and passes through a float."""
    if info.nodata is None or (info.is_integer and abs(info.nodata) > 2**53):
        return None
    return info.nodata


def holds_palette(info: RasterInfo) -> bool:
    """Whether the TIFF itself can hold the colour table of its first band."""
    return len(info.bands) <= 2 and info.dtype in ("uint8", "uint16")


def write_auxiliary(path: str, info: RasterInfo, *, cog: bool) -> None:
    """Add to what GDAL has put there, if there is anything to add."""
    parts = [_documents(info.tags)]
    for index, band in enumerate(info.bands, 1):
        if content := _band(info, index, band, cog):
            parts.append(f'<PAMRasterBand band="{index}">\n{content}</PAMRasterBand>\n')
    if any(parts):
        file = Path(path + ".aux.xml")
        start = file.read_text("utf-8").rpartition(_END)[0] if file.exists() else ""
        file.write_text((start or "<PAMDataset>\n") + "".join(parts) + _END + "\n", "utf-8")


def _band(info: RasterInfo, index: int, band: Band, cog: bool) -> str:
    lines = []
    nodata = band.nodata if info.nodata is None else info.nodata
    if nodata is not None and tagged_nodata(info) is None:
        lines.append(f"<NoDataValue>{int(nodata) if info.is_integer else nodata}</NoDataValue>")
    if band.categories:
        names = "".join(f"<Category>{escape(name)}</Category>" for name in band.categories)
        lines.append(f"<CategoryNames>{names}</CategoryNames>")
    if band.attribute_table:
        lines.append(band.attribute_table)
    if band.palette and index == 1 and not holds_palette(info):  # GDAL reads no later band's
        entry = '<Entry c1="{}" c2="{}" c3="{}" c4="{}"/>'
        entries = "".join(entry.format(*colour, 255) for colour in band.palette)
        lines.append(f"<ColorTable>{entries}</ColorTable>")
    for domain, tags in band.domains.items():
        if cog and domain != "IMAGERY" and not is_document(domain):  # the one that it copies
            items = "".join(f"<MDI key={quoteattr(k)}>{escape(v)}</MDI>" for k, v in tags.items())
            lines.append(f"<Metadata domain={quoteattr(domain)}>{items}</Metadata>")
    return "".join(line + "\n" for line in lines) + _documents(band.domains)


def _is_xml(text: str) -> bool:
    try:
        expat.ParserCreate().Parse(text, True)
    except expat.ExpatError:
        return False
    return True


def _documents(domains: Mapping[str, Mapping[str, str]]) -> str:
    parts = []
    for domain in filter(is_document, domains):
        text = "".join(domains[domain].values())
        # One broken document would spoil the whole file, but as "json" GDAL takes any text.
        kind, content = ("xml", text) if _is_xml(text) else ("json", escape(text))
        parts.append(f'<Metadata domain={quoteattr(domain)} format="{kind}">{content}</Metadata>\n')
    return "".join(parts)
