import codecs
from pathlib import Path

import numpy as np
import pytest
from support import write

from tiledmap import TiledmapError
from tiledmap.methods.psf_option import load_psf

KERNEL = np.array([[0, 0.125, 0], [0.25, 0.5, 0], [0, 0, 0.125]])
TEXT = "0 0.125 0\n0.25 0.5 0\n0 0 0.125\n"


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        TEXT.replace(" ", ",").replace("\n", "\r\n").encode(),
        TEXT.replace(" ", ", ").replace("\n", "\r").encode(),
        TEXT.replace(" ", ";").replace(".", ",").encode("utf-8-sig"),
        TEXT.replace(" ", "\t").replace(".", ",").encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.replace(".", ",").encode(),
        ("# measured, caméra 2\n\n" + TEXT + "\n\n").encode("cp1252"),
        b'"0","0.125","0",\n"0.25","0.5","0",\n"0","0","1.25E-01",',
        b"[[0, 0.125, 0],\n [0.25, 0.5, 0],\n [0, 0, 0.125]]",
        b"0,1,0\n2,4,0\n0,0,1",
        b"sep=;\n0;1;0\n2;4;0\n;;\n0;0;1",
        ("Measured PSF, band 3\n\n" + TEXT).encode(),
        ("Table 1\nPSF v1.2; 3x3\n" + TEXT.replace(" ", ";").replace(".", ",")).encode(),
        ("Here is the kernel for 1 pixel:\n```text\n" + TEXT + "```\nIt sums to 1.\n").encode(),
        b"P2 3 3 4 0 1 0 2 4 0 0 0 1",
    ],
)
def test_files_as_people_save_them(content):
    Path("psf.txt").write_bytes(content)
    assert load_psf("psf.txt") == pytest.approx(KERNEL)


def test_npy_and_raster_files_are_normalised_with_a_note():
    np.save("psf.npy", 8 * KERNEL)
    for name in ("psf.npy", write("psf.tif", (8 * KERNEL).astype(np.uint8))):
        notes = []
        assert load_psf(name, notes.append) == pytest.approx(KERNEL)
        assert "summed to 8" in notes[0]


@pytest.mark.parametrize(
    ("content", "saying"),
    [
        ("", "empty"),
        ("1 nan 1", "NaN"),
        ("1 -2 1", "sums to zero"),
        ("1 " * 66, "more than 65"),
        ("1 2\n3", "line 2"),
        ("1,,2", "line 1"),
        ("#DIV/0!,1\n1,2", "line 1"),
        ("1 x\n1 2", "line 1"),
        ("Title\n1 2\nend", "line 3"),
        ("#N/A,#N/A\n1,2", "line 1"),
        ("only words", "line 1"),
        ("1;0,5\n0.5;1", "one notation"),
    ],
)
def test_bad_files_say_why(content, saying):
    Path("psf.txt").write_text(content)
    with pytest.raises(TiledmapError, match=saying):
        load_psf("psf.txt")


@pytest.mark.parametrize(
    "name",
    ["gaussian", "gaussian:-1", "gaussian:99", "uniform:2.5", "disc:x", "motion:5,nan", "paper:9"],
)
def test_bad_names_are_refused(name):
    with pytest.raises(TiledmapError, match="PSF"):
        load_psf(name)


def test_named_shapes():
    assert (load_psf("gaussian:1.4").sum(axis=0) * np.arange(-5, 6) ** 2).sum() == pytest.approx(
        1.4**2, rel=0.01
    )
    assert 1 / load_psf("disc:4").max() == pytest.approx(16 * np.pi, rel=0.01)
    assert load_psf("motion:5") == pytest.approx(np.full((1, 5), 0.2))
    assert load_psf("motion:5,90") == pytest.approx(np.full((5, 1), 0.2))
    assert np.trace(load_psf("motion:7,45")[::-1]) == pytest.approx(1)
    papers = [
        (load_psf(f"paper:{name}") ** 2).sum()
        for name in ("gaussian7", "gaussian9", "uniform7", "motion30")
    ]
    assert papers == pytest.approx([0.037, 0.028, 0.020, 0.033], abs=6e-4)


def test_an_even_side_is_centred_on_the_cell_after_the_middle():
    assert np.array_equal(load_psf(((0, 0), (0, 1))), [[0, 0, 0], [0, 1, 0], [0, 0, 0]])
