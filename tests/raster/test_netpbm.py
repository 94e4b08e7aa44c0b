from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import byte_scene, names_in, read, refuse, succeed, write

from tiledmap import InputError
from tiledmap.geometry import Window
from tiledmap.raster.formats import netpbm
from tiledmap.raster.formats.registry import open_source

UNCHANGED = ("--alpha", 5)


def pixels_of(path):
    source = open_source(path)
    with source.open() as read_window:
        return read_window(source.info.bounds)


def untidy_file(random):
    """A valid file of any kind with every liberty taken, and its pixels."""
    kind, height, width = (int(random.integers(1, limit)) for limit in (7, 12, 20))
    maximum = 1 if kind in (1, 4) else int(random.choice([1, 13, 255, 256, 4095, 65535]))
    samples = random.integers(0, maximum + 1, (height, width, 3 if kind in (3, 6) else 1))

    def gap():
        pieces = [
            b" ",
            b"\t",
            b"\n",
            b"\r\n",
            b"\r",
            b"\x0b",
            b"\x0c",
            b"# 12 \xc3\xa9#\n",
            b"#\r\n",
        ]
        return b"".join(pieces[i] for i in random.integers(0, len(pieces), random.integers(1, 4)))

    fields = [width, height] + [maximum] * (kind not in (1, 4))
    content = b"P%d" % kind + b"".join(gap() + b"%d" % field for field in fields)
    content += [b"\n", b" ", b"\r\n", b"\r", b"#note\n"][random.integers(5)]
    if kind <= 3:
        packed = kind == 1 and random.random() < 0.5
        content += b"".join(b"%d" % value + (b"" if packed else gap()) for value in samples.flat)
    elif kind == 4:
        content += np.packbits(samples[..., 0], axis=1).tobytes()
    else:
        content += samples.astype(">u2" if maximum > 255 else "u1").tobytes()
    return content, samples.transpose(2, 0, 1), maximum


@pytest.mark.parametrize("chunk", [3, 1 << 20])
def test_untidy_files_read_exactly(monkeypatch, chunk):
    monkeypatch.setattr(netpbm, "_TEXT_CHUNK", chunk)
    random = np.random.default_rng(chunk)
    for _ in range(300):
        content, samples, maximum = untidy_file(random)
        Path("in.pnm").write_bytes(content)
        source = open_source("in.pnm")
        assert source.info.maximum == maximum
        with source.open() as read_window:
            assert np.array_equal(read_window(source.info.bounds), samples), content
            last = Window(source.info.height - 1, source.info.width // 2, *samples.shape[1:])
            assert np.array_equal(read_window(last), samples[last.inside(source.info.bounds)])


def test_a_mangled_file_is_read_or_refused_but_never_crashes():
    random, refused = np.random.default_rng(0), 0
    for _ in range(400):
        content = bytearray(untidy_file(random)[0])
        content[random.integers(2, len(content))] = random.integers(256)
        Path("in.pnm").write_bytes(content[: random.integers(3, 2 * len(content))])
        try:
            assert pixels_of("in.pnm").max() <= open_source("in.pnm").info.maximum
        except InputError:
            refused += 1
    assert 100 < refused < 400


@pytest.mark.parametrize(
    ("content", "saying"),
    [
        (b"P5\n2 2\n255\n\1\2\3", "truncated"),
        (b"P5\n999999999 999999999\n255\n\1", "truncated"),
        (b"P2\n2 2\n255\n100 200 100     ", "truncated"),
        (b"P2\n2 2\n255\n1 2 -3 4", "damaged"),
        (b"P2\n2 1\n15\n1 16", "maxval"),
        (b"P5\n2 2\n0\n\0\0\0\0", "maxval"),
        (b"P6\n2", "header"),
    ],
)
def test_bad_files_are_refused(content, saying):
    Path("in.pgm").write_bytes(content)
    refuse("bitplane", "in.pgm", "out.pgm", *UNCHANGED, status=1, saying=saying)
    assert names_in(".") == ["in.pgm"]


def test_every_kind_comes_back_as_the_same_kind_with_its_maxval():
    random = np.random.default_rng(1)
    for _ in range(30):
        content, samples, maximum = untidy_file(random)
        name = "out." + ["ppm", "pbm", "pgm"][int(content[1:2]) % 3]
        Path("in.pnm").write_bytes(content)
        succeed("bitplane", "in.pnm", name, *UNCHANGED, "--overwrite", "--tile", 7)
        assert Path(name).read_bytes()[:2] == content[:2]
        assert open_source(name).info.maximum == maximum
        assert np.array_equal(pixels_of(name), samples)


@pytest.mark.parametrize("plain", ["YES", "NO"])
@pytest.mark.parametrize(("name", "bands"), [("out.pgm", 1), ("out.ppm", 3), ("out.pbm", 1)])
def test_pillow_reads_what_is_written_in_several_windows(plain, name, bands):
    pixels, is_bitmap = byte_scene((bands, 270, 301)), name == "out.pbm"
    pixels, depth = (pixels >> 7, 1) if is_bitmap else (pixels, 8)
    source = write("in.tif", pixels, nbits=depth)
    said = succeed(
        "bitplane", source, name, *UNCHANGED, "--tile", 100, "--co", f"PLAIN={plain}"
    ).err
    assert "cannot keep the georeferencing" in said
    shown = np.atleast_3d(Image.open(name)).transpose(2, 0, 1)
    assert np.array_equal(~shown if is_bitmap else shown, pixels)
    assert plain == "NO" or max(map(len, Path(name).read_bytes().splitlines())) <= 70
    succeed("bitplane", name, "back.tif", *UNCHANGED, "--tile", 100)
    assert np.array_equal(read("back.tif"), pixels)


def test_results_never_exceed_maxval():
    samples = np.random.default_rng(0).choice([7, 11, 13], (30, 30)).astype(np.uint8)
    Path("in.pgm").write_bytes(b"P5 30 30 13 " + samples.tobytes())
    succeed("bitplane", "in.pgm", "out.pgm", "--alpha", 0.5)
    assert pixels_of("out.pgm").max() == 13
