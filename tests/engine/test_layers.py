import numpy as np
import pytest
import zarr

from tiledmap.engine.layer import DamagedChunk, Layer
from tiledmap.geometry import TileGrid, Window


def filled_layer(folder, grid, pixels, **layout):
    layer = Layer(str(folder / "layer"), grid, len(pixels), pixels.dtype, **layout)
    for tile in filter(layer.holds, grid):
        layer.write(tile, pixels[tile.window.inside(grid.bounds)])
    return layer


@pytest.mark.parametrize("seed", range(8))
def test_any_window_reads_as_a_slice_of_the_padded_whole(tmp_path, seed):
    random = np.random.default_rng(seed)
    height, width, side, halo = (int(random.integers(1, limit)) for limit in (70, 70, 30, 6))
    bounds = Window(-3, -2, height - 3, width - 2)
    grid = TileGrid.square(bounds, side)
    pixels = random.integers(1, 999, (2, height, width), np.int16)
    layer = filled_layer(tmp_path, grid, pixels, overlap=halo)
    padded = np.pad(pixels, ((0, 0), (20, 20), (20, 20)))
    for tile in list(grid)[:30]:
        window = tile.window.grown(int(random.integers(0, 2 * halo + 1)))
        assert np.array_equal(layer.read(window), padded[window.inside(bounds.grown(20))])


def test_tiles_cover_the_raster_once():
    grid, covered = TileGrid.square(Window(0, 0, 53, 31), 10), np.zeros((53, 31), int)
    for tile in grid:
        covered[tile.window.inside(grid.bounds)] += 1
    assert (covered == 1).all()


def test_zarr_reads_the_overlapping_tiles(tmp_path):
    pixels = np.arange(2 * 40 * 40, dtype=np.float32).reshape(2, 40, 40)
    filled_layer(tmp_path, TileGrid.square(Window(0, 0, 40, 40), 10), pixels, overlap=2)
    tiles, rows = (zarr.open_array(tmp_path / "layer" / x, mode="r") for x in ("tiles", "rows"))
    assert np.array_equal(tiles[1, 2, 0], pixels[:, 10:20, 20:30])
    assert np.array_equal(rows[1, 2, 1], pixels[:, 18:20, 20:30])


@pytest.mark.parametrize(
    "harm", [lambda b: None, lambda b: b"", lambda b: b[:-9], lambda b: b[:30] + b"\xa5" + b[31:]]
)
def test_a_lost_or_altered_chunk_is_never_read(tmp_path, harm):
    grid = TileGrid.square(Window(0, 0, 20, 20), 10)
    layer = filled_layer(tmp_path, grid, np.zeros((1, 20, 20), np.uint8))
    chunk = tmp_path / "layer" / "tiles" / "c.1.0.0.0.0.0"
    content = harm(chunk.read_bytes())
    chunk.unlink() if content is None else chunk.write_bytes(content)
    with pytest.raises(DamagedChunk):
        layer.read(grid.bounds)
