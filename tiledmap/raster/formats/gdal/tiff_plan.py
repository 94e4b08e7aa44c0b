"""A tiled GeoTIFF or COG as blocks that are encoded apart, and a head that lists them.

GDAL writes a model of a few pixels, with all the metadata and side files. The real file has the
model's directories, with another size and other blocks.
"""

from __future__ import annotations

import struct
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ....geometry import TileGrid, Window
from ...info import RasterInfo
from ...sink import BLOCK, Request
from . import tiff_directories as tiff
from .overviews import RESAMPLINGS, overview_shapes
from .tiff_blocks import deflated
from .tiff_directories import Dialect, Directory
from .writing import TiffFile, geotiff_files, in_memory, is_true, write_geotiff

_MODEL = Window(0, 0, 16, 16)
_NATIVE = "<" if sys.byteorder == "little" else ">"
_CLASSIC_LIMIT = 2**32
_IS_OVERVIEW = 1  # a bit of the subfile type
_FRAME = 4  # a COG has so many bytes before and after each block
_FOR_OVERVIEWS = {
    "OVERVIEW_COMPRESS": "COMPRESS",
    "OVERVIEW_QUALITY": "QUALITY",
    "OVERVIEW_PREDICTOR": "PREDICTOR",
    "MAX_Z_ERROR_OVERVIEW": "MAX_Z_ERROR",
}
_OF_THE_PYRAMID = {"RESAMPLING", "OVERVIEW_RESAMPLING", "OVERVIEWS", "OVERVIEW_COUNT"}
# The COG driver's other options reproject the raster, or need to see all of it.
_COG_OPTIONS = {
    *(*_FOR_OVERVIEWS, *_FOR_OVERVIEWS.values(), *_OF_THE_PYRAMID, "BLOCKSIZE", "LEVEL", "NBITS"),
    *("NUM_THREADS", "BIGTIFF", "SPARSE_OK", "GEOTIFF_VERSION"),
}


@dataclass(frozen=True)
class Level:
    """The full image or one overview, with its mask."""

    info: RasterInfo
    request: Request
    blocks: TileGrid
    is_plain: bool  # deflated as `tiff_blocks` does it

    def encode(self, planes: np.ndarray) -> tuple[list[bytes], np.ndarray]:
        """A window of whole blocks as a run of bytes for each row of them, and the blocks' sizes.

        The sizes are by row, column and layer. The layers are the bands, if they are stored apart,
        and then the mask.
        """
        grid = replace(self.blocks, bounds=Window(0, 0, *planes.shape[1:]))
        if self.is_plain:
            layers = [[deflated(grid.rows, planes[x.window.inside(grid.bounds)]) for x in grid]]
        else:
            layers = _blocks_in(in_memory(self.info, self.request, planes), len(list(grid)))
        blocks = [block for place in zip(*layers, strict=True) for block in place]
        sizes = np.reshape(list(map(len, blocks)), (*grid.counts, -1))
        if self.request.cog:
            blocks = [x and b"".join([struct.pack("<I", len(x)), x, x[-_FRAME:]]) for x in blocks]
        step = sizes[0].size
        return [b"".join(blocks[at : at + step]) for at in range(0, len(blocks), step)], sizes


def _blocks_in(file: bytes, places: int) -> list[list[bytes]]:
    dialect, blocks = Dialect.of(file), []
    for directory in dialect.read(file):
        starts, sizes = (dialect.numbers(directory[x]).tolist() for x in (tiff.OFFSETS, tiff.SIZES))
        blocks += [file[start : start + size] for start, size in zip(starts, sizes, strict=True)]
    return [blocks[at : at + places] for at in range(0, len(blocks), places)]


@dataclass(frozen=True)
class TiffPlan:
    """The blocks follow the head row by row, from the smallest level to the largest."""

    suffix: str  # after the output's name
    select: Callable[[np.ndarray], np.ndarray]  # takes this file's planes from the result's
    levels: list[Level]
    directories: list[list[Directory]]  # for each level, those of the image and of any mask
    resampling: str
    dialect: Dialect
    preamble: bytes

    def fixed_start(self) -> int | None:
        """Where the full image's blocks start, if that is known before any is encoded.

        It leaves room for a BigTIFF's head, as only the blocks tell whether that is needed.
        """
        level = self.levels[0]
        if len(self.levels) > 1 or level.request.cog:
            return None
        layers = sum(len(self.dialect.numbers(x[tiff.OFFSETS])) for x in self.directories[0])
        nothing = np.zeros((*level.blocks.counts, layers), int)
        return len(self._head(replace(self.dialect, is_big=True), [nothing], 0))

    def head(self, sizes: Sequence[np.ndarray]) -> bytes:
        """`sizes` are those of all the blocks of each level."""
        dialect = replace(self.dialect, is_big=True)
        most = len(self._head(dialect, sizes, 0)) + sum(int(self._spans(x).sum()) for x in sizes)
        if not self.dialect.is_big and most < _CLASSIC_LIMIT:
            dialect = self.dialect
        elif self.levels[0].request.options.get("BIGTIFF", "").upper() == "NO":
            raise OSError("the file passes 4 GB, which BIGTIFF=NO forbids")
        start = self.fixed_start() or len(self._head(dialect, sizes, 0))
        return self._head(dialect, sizes, start).ljust(start, b"\0")

    @property
    def _frame(self) -> int:
        return _FRAME * self.levels[0].request.cog

    def _spans(self, sizes: np.ndarray) -> np.ndarray:
        return np.where(sizes, sizes + 2 * self._frame, 0)

    def _head(self, dialect: Dialect, sizes: Sequence[np.ndarray], start: int) -> bytes:
        spans, listed = list(map(self._spans, sizes)), []
        for level, span in enumerate(spans):
            before = start + sum(int(x.sum()) for x in spans[level + 1 :])
            ends = before + span.cumsum().reshape(span.shape)
            offsets = np.where(span, ends - span + self._frame, 0)
            listed.append(self._listing(dialect, level, offsets, sizes[level]))
        # GDAL's order: the image, its mask, the overviews, and their masks.
        images, masks = [x[0] for x in listed[1:]], [y for x in listed[1:] for y in x[1:]]
        return dialect.head(self.preamble, [*listed[0], *images, *masks])

    def _listing(
        self, dialect: Dialect, level: int, offsets: np.ndarray, sizes: np.ndarray
    ) -> list[Directory]:
        height, width = self.levels[level].blocks.bounds.shape
        shape = {tiff.HEIGHT: dialect.field(height), tiff.WIDTH: dialect.field(width)}
        listed, first = [], 0
        for directory in self.directories[level]:
            layers = slice(first, first + len(self.dialect.numbers(directory[tiff.OFFSETS])))
            own = {
                tiff.OFFSETS: dialect.field(np.moveaxis(offsets, 2, 0)[layers], wide=True),
                tiff.SIZES: dialect.field(np.moveaxis(sizes, 2, 0)[layers]),
            }
            listed.append(directory | shape | own)
            first = layers.stop
        return listed


def has_separate_blocks(request: Request) -> bool:
    options = request.options
    if request.cog:
        resampling = options.get("OVERVIEW_RESAMPLING", options.get("RESAMPLING", "AVERAGE"))
        return options.keys() <= _COG_OPTIONS and resampling.upper() in RESAMPLINGS
    return is_true(options.get("TILED", "YES")) and not is_true(options.get("STREAMABLE_OUTPUT"))


def plan_geotiff(path: str, info: RasterInfo, request: Request) -> list[TiffPlan] | None:
    """Write the model at `path`, and plan each TIFF in it. None if GDAL must write it whole."""
    options = request.options
    if not has_separate_blocks(request):
        return None
    sides = {} if request.cog else dict.fromkeys(("BLOCKXSIZE", "BLOCKYSIZE"), str(BLOCK))
    is_default = not options
    request = replace(request, options=sides | dict(options), threads=1)
    small = replace(info, height=_MODEL.bottom, width=_MODEL.right)
    with write_geotiff(path, small, _without_overviews(request)) as write:
        write(_MODEL, np.ones((info.planes, *_MODEL.shape), info.dtype))
    plans = [
        _plan(file, Path(path + file.suffix).read_bytes(), is_default)
        for file in geotiff_files(info, request)
    ]
    return None if None in plans else list(filter(None, plans))


def _without_overviews(request: Request) -> Request:
    kept = {key: value for key, value in request.options.items() if key not in _OF_THE_PYRAMID}
    return replace(request, options=kept | {"OVERVIEWS": "NONE"}) if request.cog else request


def _plan(file: TiffFile, model: bytes, is_default: bool) -> TiffPlan | None:
    info, options, dialect = file.info, file.request.options, Dialect.of(model)
    directories, request = dialect.read(model), _without_overviews(file.request)

    def number(tag: int) -> int:
        return int(dialect.numbers(directories[0].get(tag, dialect.field(1)))[0])

    blocks = TileGrid(info.bounds, number(tiff.BLOCK_HEIGHT), number(tiff.BLOCK_WIDTH))
    is_plain = is_default and len(directories) == 1 and dialect.order == _NATIVE
    is_plain &= number(tiff.PREDICTOR) > 1 and number(tiff.PLANAR) == 1
    shapes = overview_shapes(info.bounds.shape, blocks.rows, options) if request.cog else []
    resampling = options.get("OVERVIEW_RESAMPLING", "").upper()
    if not is_plain and _coding(_trial(info, request)) != _coding(directories):
        return None
    own = {_FOR_OVERVIEWS[key]: value for key, value in options.items() if key in _FOR_OVERVIEWS}
    reduced = replace(request, options=dict(request.options) | own)
    marked = [_as_overview(dialect, x) for x in (_trial(info, reduced) if own else directories)]
    levels = [Level(info, request, blocks, is_plain)]
    levels += [
        Level(info, reduced, replace(blocks, bounds=Window(0, 0, *x)), is_plain) for x in shapes
    ]
    if len(marked) != len(directories):  # only one of the two turns alpha into a mask
        return None
    preamble = dialect.preamble(model) if request.cog else b""
    layout = [directories, *[marked] * len(shapes)]
    return TiffPlan(file.suffix, file.select, levels, layout, resampling, dialect, preamble)


def _trial(info: RasterInfo, request: Request) -> list[Directory]:
    file = in_memory(info, request, np.ones((info.planes, *_MODEL.shape), info.dtype))
    return Dialect.of(file).read(file)


def _coding(directories: Sequence[Directory]) -> list[Directory]:
    return [{tag: x[tag] for tag in x.keys() & tiff.CODING_TAGS} for x in directories]


def _as_overview(dialect: Dialect, directory: Directory) -> Directory:
    kind = directory.get(tiff.SUBFILE_TYPE, dialect.field(0))
    marked = dialect.field(int(dialect.numbers(kind)[0]) | _IS_OVERVIEW)
    own = {tiff.SUBFILE_TYPE: marked, tiff.OFFSETS: directory[tiff.OFFSETS]}
    return _coding([directory])[0] | own
