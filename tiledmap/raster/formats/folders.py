"""Which files of a folder are rasters, and what the result of each is called."""

from __future__ import annotations

import hashlib
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from urllib.parse import unquote

from ...errors import TiledmapError, UsageError
from ...redaction import redact
from ..storage.locations import extension, is_url, is_web, last_name, unwrapped
from ..storage.objects import UnreachableInput
from .registry import NETPBM_BANDS, RASTER_EXTENSIONS, is_folder_of_rasters, listing, open_source

_KEPT_FORMATS = (".tiff", ".zarr", *NETPBM_BANDS)
_SIDECAR = re.compile(
    r"\.(aux\.xml|aux|ovr|msk|rrd|hdr|prj|wld|[a-z][a-z\d]w|(tiff?|png|jpe?g|jp2)w|rpb|imd|sta|stx"
    r"|clr|rdc|sgrd|mgrd)$",
    re.IGNORECASE,
)
_PIXELS_THAT_LOOK_LIKE_WORLD_FILES = (".raw", ".ecw")
# GDAL lays the header of `scene.bsq` over any other `scene.*` that it is asked to open.
_DOCUMENTS = (".txt", ".csv", ".json", ".xml", ".md", ".log", ".pdf", ".html", ".md5", ".zip")
_LONGEST_STEM = 230  # bytes, of the 255 that a name may have with its extension and a sidecar's


def expand_folders(
    sources: Iterable[str],
    results: str,
    arrange: Callable[[list[str]], list[str]] = list,
    failing_rasters: Callable[[str], bool] = lambda _: False,
) -> tuple[list[str], list[str]]:
    """The rasters, and what else their folders hold apart from the folder of `results`.

    In a folder without rasters, `failing_rasters` tells which entries stand for one.
    """
    found, left_out = [], []
    for source in sources:
        rasters, others = rasters_in(source) if is_folder_of_rasters(source) else ([source], [])
        rasters = rasters or [x for x in others if x != results and failing_rasters(x)]
        found += arrange(rasters)
        left_out += [other for other in others if other != results and other not in rasters]
    if not found:
        raise UsageError("no raster was found among the inputs; name the files themselves")
    return found, left_out


def rasters_in(folder: str) -> tuple[list[str], list[str]]:
    """The rasters, and whatever else is there apart from their sidecars.

    A file with a raster's usual extension is not opened, so a huge folder is listed at once.
    """
    rasters, others, parts = [], [], set[str]()
    for name in listing(folder):
        location = f"{folder}/{name}"
        if name.startswith("."):
            if extension(name) in RASTER_EXTENSIONS:
                others.append(location)
        elif extension(name) in RASTER_EXTENSIONS:
            rasters.append(location)
        elif not (_is_sidecar(name) or location in parts) and (files := _files_of_raster(location)):
            rasters.append(location)
            parts.update(x for x in files if x != location and _stem(x) == _stem(location))
        else:
            others.append(location)
    # Both the header and the pixels of some formats open, and they are one raster.
    rasters = [x for x in rasters if x not in parts or extension(x) in RASTER_EXTENSIONS]
    owners = {*rasters, *map(_stem, rasters)}
    return rasters, [x for x in others if x not in parts and not _belongs_to(owners, x)]


def _stem(location: str) -> str:
    return os.path.splitext(location)[0]


def _is_sidecar(name: str) -> bool:
    return bool(_SIDECAR.search(name)) and extension(name) not in _PIXELS_THAT_LOOK_LIKE_WORLD_FILES


def _belongs_to(owners: set[str], location: str) -> bool:
    """Sidecars have sidecars of their own, such as the overviews of a mask."""
    owner = _SIDECAR.sub("", location)
    return _is_sidecar(location) and (owner in owners or _belongs_to(owners, owner))


def _files_of_raster(location: str) -> tuple[str, ...]:
    """Empty if it is no raster."""
    if not is_url(location) and not (os.path.isfile(location) or os.path.isdir(location)):
        return ()  # opening a pipe would wait for ever
    try:
        files = open_source(location).files
    except UnreachableInput:
        is_folder_of_rasters(location)  # raises if it is the store that failed, not the file
        return ()
    except TiledmapError:
        return ()
    borrows_header = extension(location) in _DOCUMENTS and ".hdr" in map(extension, files)
    return () if borrows_header else files


def output_names(sources: Sequence[str]) -> dict[str, str]:
    """A name of its own for the result of each source."""
    rivals = defaultdict(list)
    for source in dict.fromkeys(sources):
        kind = extension(source) if extension(source) in _KEPT_FORMATS else ".tif"
        rivals[_output_stem(source), kind].append(source)
    owners: dict[str, str] = {}
    for (stem, kind), group in rivals.items():
        for source, mark in zip(group, _marks(group, kind), strict=True):
            name = _shortened(stem + mark) + kind
            if (other := owners.setdefault(name, source)) != source:
                raise UsageError(f"{other} and {source} would both become {name}; run them apart")
    names = {source: name for name, source in owners.items()}
    return {source: names[source] for source in sources}


def _marks(group: list[str], kind: str) -> list[str]:
    """What tells apart sources whose results would have one name: a query, or else the format."""
    if len(group) == 1:
        return [""]
    if len(set(map(redact, group))) == 1:
        return [f"_{_digest(source)}" for source in group]
    if max(Counter(map(extension, group)).values()) > 1:
        return [""] * len(group)
    ranks = [(extension(x) == kind, extension(x) in RASTER_EXTENSIONS) for x in group]
    first = ranks.index(max(ranks)) if ranks.count(max(ranks)) == 1 else None
    return [
        "" if index == first else f"_{extension(source)[1:] or 'raster'}"
        for index, source in enumerate(group)
    ]


def _output_stem(source: str) -> str:
    """A subdataset is named after its file and itself, and a member of an archive after itself."""
    if (parts := unwrapped(source)) is None:
        is_literal = os.path.lexists(source) or source.startswith("s3://")
        name = last_name(source if is_literal else redact(source))
        if is_web(source):
            name = re.sub(r"[/\\\0]", "_", unquote(name))
        is_product = re.search(r"\.v\d\.\d$", name)  # as the folders of HLS are named
        return name if is_product else _stem(name.removesuffix(".gz")) or "raster"
    if re.match(r"/vsi|(zip|tar|gzip)[+:]", parts.before):
        member = parts.after[1:] if parts.after[:1] in ("!", "}") else ""
        return _output_stem("/" + member if member else parts.inner)
    is_query = is_web(parts.inner) and parts.after.startswith("?")
    fields = parts.before.partition(":")[2] + parts.after * (not is_query)
    return "_".join([_output_stem(parts.inner), *re.findall(r"[\w.-]+", fields)])


def _shortened(stem: str) -> str:
    encoded = os.fsencode(stem)
    if len(encoded) <= 255 - len(".tiff"):
        return stem
    return f"{encoded[:_LONGEST_STEM].decode(errors='ignore')}_{_digest(stem)}"


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:8]


def left_out_note(location: str) -> str:
    why = "is hidden" if last_name(location)[0] == "." else "does not open as one raster"
    return f"Left out {location}, which {why}."
