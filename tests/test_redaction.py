"""No secret is printed or stored, in any form of address that GDAL takes."""

import logging
import zipfile
from pathlib import Path
from urllib.parse import quote

import pytest
from support import byte_scene, command, write

from tiledmap import Clean, TiledmapError, restore
from tiledmap.raster.formats.folders import output_names
from tiledmap.raster.storage.locations import normalised
from tiledmap.redaction import redact

QUERY = "?sv=1&sig=HUSH/HUSH.HUSH"
FORMS = [
    "{url}/a.tif{query}",
    "{url}/my scene.tif{query}",
    "{url}/a.tif?HUSH",
    "{url}/a.tif?a='HUSH HUSH'",
    "/vsicurl/{url}/a.tif{query}",
    "/vsicurl_streaming/{url}/a.tif{query}",
    "/vsicurl?url={escaped}",
    "/vsicurl?header.Authorization=Bearer HUSH&url={escaped}",
    "/vsicurl?url={escaped}&cookie=HUSH",
    "/vsizip/{{/vsicurl/{url}/a.zip{query}}}/a.tif",
    "zip+{url}/a.zip{query}!a.tif",
    "vrt://{url}/a.tif{query}",
    "GTIFF_DIR:1:/vsicurl/{url}/a.tif{query}",
    'NETCDF:"/vsicurl/{url}/a.nc{query}":a',
]
UNREACHED = [
    "https://me:HUSH@host",
    "/vsiaz/c/a.tif?sig=HUSH/HUSH",
    "/vsicrypt/key=HUSH,file=/a.tif",
    "/vsicrypt/alg=AES,key_b64=HUSH,file=/a.tif",
    "/vsicached?file=/vsicurl/https://host/a.tif%3Fsig%3DHUSH",
    "PG:dbname=a password='HUSH HUSH' table=b",
    "PLMosaic:api_key=HUSH,mosaic=a",
    "WMS:https://me:HUSH@host/wms?key=HUSH",
    "georaster:me/HUSH@db,table",
    "<GDAL_WMS><UserPwd>me:HUSH</UserPwd></GDAL_WMS>",
]


def spelled(form, url):
    return form.format(url=url, query=QUERY, escaped=quote(f"{url}/a.tif{QUERY}", safe=""))


@pytest.mark.parametrize("address", [*(spelled(x, "https://host") for x in FORMS), *UNREACHED])
def test_neither_text_nor_the_name_of_an_output_shows_it(address):
    place = normalised(address)
    assert "HUSH" not in redact(f"cannot read {place} (why)") + output_names([place])[place]
    assert redact(f"cannot read {place} (why)").endswith(" (why)")


@pytest.mark.parametrize(
    "text", ["Is it so? Yes.", "s3://b/a.tif?b=c", "/data/what?.tif", "--co must be KEY=VALUE"]
)
def test_other_text_stays(text):
    assert redact(text) == text


@pytest.mark.parametrize("length", [None, 60])
@pytest.mark.parametrize("form", FORMS[:-1])
def test_nothing_that_a_run_prints_or_stores_shows_it(store, form, length):
    content = Path(write("a.tif", byte_scene((40, 40)))).read_bytes()[:length]
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("a.tif", content)
    store.put("a.tif", content), store.put("my scene.tif", content)
    store.put("a.zip", Path("a.zip").read_bytes())
    source = spelled(form, f"{store.url}/{store.bucket}")
    runs = [
        command("clean", source, "out/", "--noise", "none", "--report", "report.json"),
        command("estimate", source),
    ]
    files = [file for file in Path().rglob("*") if file.is_file()]
    shown = [*(run.out + run.err for run in runs), *map(str, files)]
    assert "HUSH" not in "".join([*shown, *(x.read_text("latin-1") for x in files)])


def test_gdals_warnings_reach_the_callers_log_without_it(store, caplog, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "2")
    store.go_down()
    with caplog.at_level(logging.WARNING), pytest.raises(TiledmapError):
        restore(f"{store.url}/{store.bucket}/a.tif{QUERY}", "out.tif", Clean())
    assert "503" in caplog.text
    assert "HUSH" not in caplog.text
