"""S3 to S3, against moto: the requests for a chip, and the bytes moved for a scene."""

import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

from benchmarking import show, with_gaussian_noise

import tiledmap

sys.path.append(str(Path(__file__).parents[3] / "tests"))
from clusters import Processes
from stores import serving, settings_for
from support import write

_CHIPS = 8


def main(bench):
    with (
        tempfile.TemporaryDirectory() as folder,
        serving(Path(folder)) as store,
        mock.patch.dict(os.environ, settings_for(store.url)),
        Processes(Path(folder)) as cluster,
    ):
        cluster.scheduler(), cluster.worker(), cluster.worker()

        def upload(key, side):
            pixels = with_gaussian_noise(bench.pixels(side), 0.2)
            layout = {"tiled": True, "compress": "deflate", "predictor": 2}
            return store.put(key, Path(write(f"{folder}/in.tif", pixels, **layout)).read_bytes())

        for name, where in (("threads", {}), ("two workers", {"scheduler": cluster.address})):
            store.new_bucket()
            for chip in range(_CHIPS):
                upload(f"chips/{chip}.tif", 256)
            store.come_back()
            tiledmap.restore_many(f"{store.root}/chips", f"{store.root}/out", **where)
            each = len(store.requests()) / _CHIPS
            show(f"{name}: requests for each chip of 256 x 256", f"{each:.0f}", "at most 30")
            for side, kind in ((2048, "tif"), (4096, "tif"), (4096, "zarr")):
                store.new_bucket()
                source = upload("in.tif", side)
                store.come_back()
                tiledmap.restore(source, f"{store.root}/out.{kind}", **where)
                moved = sum(sent + received for _, sent, received in store.requests())
                listed = store.client.list_objects_v2(Bucket=store.bucket)["Contents"]
                ratio = moved / sum(entry["Size"] for entry in listed)
                title = f"{name}: bytes moved, {side} x {side} to {kind}"
                show(title, f"{ratio:.1f}x", "of input plus output; at most 5x")
