"""Metadata follows its band, or its loss is said."""

import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from scipy.io import netcdf_file
from support import blobs, byte_scene, grainy, names_in, read, succeed, write

from tiledmap.raster.info import Band, RasterInfo
from tiledmap.raster.metadata.band_lists import with_bands

SCENE = byte_scene((4, 40, 50))
XMP = '<x:xmpmeta xmlns:x="adobe:ns:meta/"><x:by>Zoé &amp; co</x:by></x:xmpmeta>'
LABEL = {"a": "b=c <d>", "e": [1]}


def copy(*words):
    return succeed("clean", *words, "--noise", "none", "--overwrite")


def annotated(extra=""):
    write("in.tif", SCENE)
    bands = "".join(
        f"""<VRTRasterBand dataType="Byte" band="{band}">{extra.replace("#", str(band))}
        <Metadata><MDI key="own">{band}</MDI></Metadata>
        <Metadata domain="IMAGERY"><MDI key="CENTRAL_WAVELENGTH_UM">0.{band}</MDI></Metadata>
        <Metadata domain="LAB"><MDI key="gain">{band} &lt; 9</MDI></Metadata>
        <Metadata domain="xml:note" format="xml"><note>{band}</note></Metadata>
        <CategoryNames><Category/><Category>forêt &amp; {band}</Category></CategoryNames>
        <GDALRasterAttributeTable tableType="thematic">
          <FieldDefn index="0"><Name>Count</Name><Type>0</Type><Usage>1</Usage></FieldDefn>
          <FieldDefn index="1"><Name>Class</Name><Type>2</Type><Usage>2</Usage></FieldDefn>
          <Row index="0"><F>77</F><F>sea {band}</F></Row>
        </GDALRasterAttributeTable>
        <SimpleSource><SourceFilename relativeToVRT="1">in.tif</SourceFilename>
        <SourceBand>{band}</SourceBand></SimpleSource></VRTRasterBand>"""
        for band in (1, 2, 3)
    )
    Path("in.vrt").write_text(
        f"""<VRTDataset rasterXSize="50" rasterYSize="40">
        <Metadata domain="xml:XMP" format="xml">{XMP}</Metadata>
        <Metadata domain="json:label" format="json">{json.dumps(LABEL).replace("<", "&lt;")}\
</Metadata>{bands}</VRTDataset>""",
        "utf-8",
    )
    return "in.vrt"


@pytest.mark.parametrize("words", [[], ["--cog"], ["--co", "PROFILE=BASELINE"]])
def test_domains_class_names_and_tables_follow_their_bands(words):
    assert "between.tif.aux.xml" in copy(annotated(), "between.tif", *words).err
    copy("between.tif", "out.tif", "--bands", "3,1", *words)
    rasterio.shutil.copy("out.tif", "out.vrt", driver="VRT", copy_src_mdd="YES")
    vrt = ElementTree.parse("out.vrt")
    elements = vrt.findall("VRTRasterBand")
    with rasterio.open("out.tif") as out:
        for index, old, element in zip((1, 2), (3, 1), elements, strict=True):
            assert out.tags(index) == {"own": str(old)}
            assert out.tags(index, ns="IMAGERY") == {"CENTRAL_WAVELENGTH_UM": f"0.{old}"}
            assert out.tags(index, ns="LAB") == {"gain": f"{old} < 9"}
            assert out.tags(index, ns="xml:note")["xml:note"].strip() == f"<note>{old}</note>"
            assert [name.text for name in element.iter("Category")] == [None, f"forêt & {old}"]
            assert [cell.text for cell in element.iter("F")] == [f"sea {old}"]
        found = out.tags(ns="xml:XMP")["xml:XMP"]
        assert ElementTree.canonicalize(found, strip_text=True) == ElementTree.canonicalize(XMP)
    assert json.loads(vrt.findtext("Metadata[@domain='json:label']")) == LABEL


@pytest.mark.parametrize("words", [[], ["--cog"]])
def test_wavelengths_need_no_side_file(words):
    write("in.tif", SCENE, lambda target: target.update_tags(2, ns="IMAGERY", FWHM_UM="0.03"))
    copy("in.tif", "out.tif", "--bands", 2, *words)
    assert names_in(".") == ["in.tif", "out.tif"]
    with rasterio.open("out.tif") as out:
        assert out.tags(1, ns="IMAGERY") == {"FWHM_UM": "0.03"}


@pytest.mark.parametrize("words", [[], ["--cog"]])
@pytest.mark.parametrize("bands", [[1, 2, 3], [3, 2], [2]])
def test_colour_tables_are_kept_or_their_loss_is_said(bands, words):
    table = '<ColorTable><Entry c1="#" c2="0" c3="0" c4="255"/></ColorTable>'
    source = annotated("<ColorInterp>Palette</ColorInterp>" + table)
    said = copy(source, "out.tif", "--bands", ",".join(map(str, bands)), *words).err
    with rasterio.open("out.tif") as out:
        assert out.colormap(1)[0] == (bands[0], 0, 0, 255)
    assert ("colour table" in said) == (len(bands) > 1)


@pytest.mark.parametrize("name", ["out.png", "out.ppm"])
def test_pictures_say_what_they_drop(name):
    said = copy(annotated(), name).err
    assert all(what in said for what in ("class names", "attribute table", "band metadata", "tags"))
    assert "keep" not in copy(write("bare.tif", SCENE[:3], crs=None, transform=None), name).err


def test_envi_lists_follow_the_choice_of_bands():
    SCENE.tofile("in.img")
    Path("in.hdr").write_text(
        "ENVI\nsamples = 50\nlines = 40\nbands = 4\ndata type = 1\ninterleave = bsq\n"
        "wavelength = {400, 500,\n 600, 700}\nfwhm = {1, 2, 3, 4}\nbbl = {1, 1, 0, 1}\n"
        "band names = {a, b, c, d}\ndefault bands = {3}\nwavelength units = Nanometers\n"
    )
    copy("in.img", "out.tif", "--bands", "3,1")
    lists = {"wavelength": "{600,400}", "fwhm": "{3,1}", "bbl": "{0,1}", "band_names": "{c,a}"}
    with rasterio.open("out.tif") as out:
        assert (lists | {"bands": "2", "default_bands": "{1}"}).items() <= out.tags(
            ns="ENVI"
        ).items()
        assert [out.tags().get(f"Band_{i}", " ")[0] for i in (1, 2, 3)] == ["c", "a", " "]
        assert out.tags(1)["wavelength"] == "600"


@pytest.mark.parametrize(
    ("bands", "times", "levels"),
    [("3,4", "{11}", "{10,11}"), ("4,2", "{11,10}", "{11}"), ("1,4", None, None)],
)
def test_netcdf_dimensions_follow_the_choice_of_bands(bands, times, levels):
    sizes = {"time": 2, "level": 2, "lat": 40, "lon": 50}
    with netcdf_file("in.nc", "w") as file:
        for name, size in sizes.items():
            file.createDimension(name, size)
            file.createVariable(name, "d", (name,))[:] = 10 + np.arange(size)
        file.createVariable("v", "h", tuple(sizes))[:] = SCENE.reshape(2, 2, 40, 50)
    copy("in.nc", "out.tif", "--bands", bands)
    with rasterio.open("out.tif") as out:
        assert out.tags().get("NETCDF_DIM_time_VALUES") == times
        assert out.tags().get("NETCDF_DIM_level_VALUES") == levels
        assert out.tags(2)["NETCDF_DIM_level"] == "11"


def test_a_cubes_coordinates_follow_the_choice_of_bands():
    def axis(values):
        return {"name": "time", "coordinates": {"day": {"values": values, "dtype": "int64"}}}

    info = RasterInfo(1, 1, "uint8", (Band(),) * 3, axis=axis([5, 6, 7]))
    assert with_bands(info, [2, 0]).axis == axis([7, 5])


def test_an_image_tagged_as_alpha_is_restored_when_it_is_named():
    pixels = grainy(128 + 30 * blobs((4, 90, 90)), 9).clip(0, 255).astype("uint8")
    source = write("in.tif", pixels, photometric="rgb", alpha="yes")
    assert "--bands 1-4" in succeed("clean", source, "out.tif", "--sigma", 9).err
    assert np.array_equal(read("out.tif")[3], pixels[3])
    assert "alpha" not in succeed("clean", source, "all.tif", "--sigma", 9, "--bands", "1-4").err
    succeed("clean", write("plain.tif", pixels), "expected.tif", "--sigma", 9)
    assert np.array_equal(read("all.tif"), read("expected.tif"))
    with rasterio.open("all.tif") as out:
        assert out.colorinterp[3].name == "undefined"


@pytest.mark.parametrize(
    "alpha",
    [
        255 * (blobs((40, 50)) > 0),
        np.full((40, 50), 128),
        (300 * blobs((40, 50)) + 200).clip(0, 255),
        np.hypot(*np.mgrid[-20:20, -25:25]) * 7,
    ],
)
def test_a_true_alpha_stays_one_when_it_is_named(alpha):
    pixels = np.vstack([SCENE[:3], alpha[None].astype("uint8")])
    source = write("in.tif", pixels, photometric="rgb", alpha="yes")
    assert "alpha" not in succeed("clean", source, "out.tif", "--sigma", 9, "--bands", "1-4").err
    with rasterio.open("out.tif") as out:
        assert out.colorinterp[3].name == "alpha"
        assert np.array_equal(out.read(4), pixels[3])


@pytest.mark.parametrize(
    ("domain", "kind", "content", "kept"),
    [
        ("xml:a", "xml", b"<a>for\xeat</a>", "forêt"),
        ("xml:a", "xml", b'<?xml version="1.0"?><Metadata><u:b>deep</u:b></Metadata>', "deep"),
        ("xml:a", "json", b"&lt;a&gt;broken&lt;/b", "broken"),
        ("json:a", "json", b"[1,2]", "[1,2]"),
    ],
)
def test_an_odd_document_is_kept_and_spoils_nothing(domain, kind, content, kept):
    start = f'<Metadata domain="{domain}" format="{kind}">'.encode()
    source = Path(annotated())
    odd = start + content + b"</Metadata></VRTDataset>"
    source.write_bytes(source.read_bytes().replace(b"</VRTDataset>", odd))
    copy(source, "out.tif")
    assert kept in Path("out.tif.aux.xml").read_text("utf-8")
    copy("out.tif", "again.tif")
    assert "sea 2" in Path("again.tif.aux.xml").read_text("utf-8")


def test_a_bands_json_is_kept_or_its_loss_is_said():
    copy(annotated('<Metadata domain="json:own" format="json">[#]</Metadata>'), "out.tif")
    assert "[2]" in Path("out.tif.aux.xml").read_text("utf-8")
    assert "json:own" in copy("out.tif", "again.tif").err
