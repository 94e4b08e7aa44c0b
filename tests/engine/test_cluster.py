"""Against real schedulers and worker processes."""

import datetime
import ipaddress
import json
import shutil
import time
from pathlib import Path

import dask
import dask.array as da
import fsspec
import numpy as np
import pytest
from clusters import Processes, free_port, is_listening, wait_until
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Client
from oracles import bitplane_map
from stores import settings_for
from support import (
    byte_scene,
    command,
    flipped,
    grainy,
    names_in,
    read,
    refuse,
    succeed,
    terrain,
    write,
)

import tiledmap
from tiledmap import Anneal, BitPlane, Clean, ClusterError, Deblur, Sample, restore, restore_array
from tiledmap.engine import cluster as cluster_module
from tiledmap.engine.locks import exclusive

NOISY = flipped(byte_scene((150, 130)), 0.1)
CUT = bitplane_map([NOISY], np.ones(NOISY.shape, bool), 0.7)
S3_PORT = free_port()
S3 = settings_for(f"http://127.0.0.1:{S3_PORT}")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("cluster"), **S3) as processes:
        processes.scheduler()
        processes.worker(), processes.worker()
        with Client(processes.address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=90)
            yield client


@pytest.fixture
def own(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("cluster")) as processes:
        yield processes


@pytest.fixture(scope="module")
def s3_server(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("s3")) as processes:
        processes.start("moto.server", "-H", "127.0.0.1", "-p", S3_PORT)
        wait_until(lambda: is_listening(S3_PORT))
        yield


@pytest.fixture
def bucket(s3_server, monkeypatch):
    for name, value in S3.items():
        monkeypatch.setenv(name, value)
    storage = fsspec.filesystem("s3", use_listings_cache=False)
    name = f"scenes-{time.monotonic_ns()}"
    storage.mkdir(name)
    storage.put_file(write("in.tif", NOISY), f"{name}/in.tif")
    return storage, f"s3://{name}"


def test_two_worker_processes_give_the_whole_image_cut(client):
    succeed(
        "bitplane",
        write("in.tif", NOISY),
        "out.tif",
        "--alpha",
        0.7,
        "--tile",
        48,
        "--scheduler",
        client.scheduler.address,
    )
    assert np.array_equal(read("out.tif")[0], CUT)
    assert names_in(".") == ["in.tif", "out.tif"]
    assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.parametrize(
    "method", [Clean(), Anneal(), Sample(likelihood="gaussian", sweeps=60), Deblur("gaussian:1")]
)
def test_the_scheduler_never_changes_a_pixel_and_the_client_stays_open(client, method):
    pixels = grainy(terrain(96) / 200 + 6, 1.5).astype(np.uint8)
    expected = restore_array(pixels, method)
    assert np.array_equal(restore_array(pixels, method, client=client, tile=50), expected)
    assert client.status == "running"


def test_a_dask_array_on_a_cluster(client):
    lazy = client.persist(da.from_array(NOISY, 37))
    result = restore_array(lazy, BitPlane(alpha=0.7), client=client, tile=64)
    assert np.array_equal(client.compute(result, sync=True), CUT)


def test_tasks_in_flight_are_bounded(client):
    most = []

    def count(_):
        most.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))

    restore(
        write("in.tif", NOISY, tiled=True, blockxsize=16, blockysize=16),
        "out.tif",
        Clean(noise="none"),
        client=client,
        tile=10,
        progress=count,
    )
    assert len(most) > 195
    assert max(most) < 100


def test_s3_for_input_work_and_output(client, bucket):
    storage, url = bucket
    storage.pipe_file(f"{url}/work/mine.txt", b"mine")
    words = ["--alpha", 0.7, "--tile", 80, "--scheduler", client.scheduler.address]
    succeed("bitplane", f"{url}/in.tif", f"{url}/out.tif", "--work-dir", f"{url}/work", *words)
    assert [name.partition("/")[2] for name in storage.find(url)] == [
        "in.tif",
        "out.tif",
        "work/mine.txt",
    ]
    refuse("bitplane", f"{url}/in.tif", f"{url}/out.tif", saying="--overwrite")
    succeed("clean", f"{url}/out.tif", f"{url}/out.zarr", "--noise", "none")
    succeed("clean", f"{url}/out.zarr", "back.tif", "--noise", "none")
    assert np.array_equal(read("back.tif")[0], CUT)
    refuse("clean", f"{url}/missing.tif", "new.tif", status=1, saying="missing.tif")
    refuse("clean", "in.tif", f"{url}-absent/out.tif", status=1, saying="cannot write")


def test_a_run_on_s3_resumes_and_keeps_others_out(bucket):
    _, url = bucket

    def interrupt(event):
        if event.stage == "cutting" and event.done == 2:
            raise KeyboardInterrupt

    options = {"method": BitPlane(alpha=0.7), "tile": 80, "workers": 1}
    with pytest.raises(KeyboardInterrupt):
        restore(f"{url}/in.tif", f"{url}/out.tif", progress=interrupt, **options)
    with (
        exclusive(f"{url}/.out.tif.tiledmap", "it"),
        pytest.raises(tiledmap.OutputError, match="another run"),
    ):
        restore(f"{url}/in.tif", f"{url}/out.tif", **options)
    counts = restore(f"{url}/in.tif", f"{url}/out.tif", **options).counts
    assert counts["tasks_resumed"] >= 2 + 2  # rows of tiles staged, and tiles cut


def test_credentials_in_urls_are_never_repeated(bucket):
    storage, url = bucket
    storage.chmod(f"{url}/in.tif", "public-read")
    source = f"http://me:hush-hush@127.0.0.1:{S3_PORT}/{url[5:]}/in.tif?token=hush-hush"
    runs = [
        command("bitplane", source, "out.tif", "--also", source, "--report", "report.json"),
        command("estimate", source, "--json"),
        command("clean", source.replace("in.tif", "missing.tif"), "new.tif"),
        command("clean", "in.tif", url.replace("//", "//key:hush/hush@") + "/out.tif"),
    ]
    assert [run.status for run in runs] == [0, 0, 1, 2], runs
    assert json.loads(Path("report.json").read_text())["input"].endswith("/in.tif")
    assert (
        "hush" not in "".join(run.out + run.err for run in runs) + Path("report.json").read_text()
    )
    assert b"hush" not in Path("out.tif").read_bytes()


def test_an_unreachable_scheduler_is_an_error(monkeypatch):
    monkeypatch.setattr(cluster_module, "CONNECT_SECONDS", 1)
    refuse(
        "clean",
        write("in.tif", NOISY),
        "out.tif",
        "--scheduler",
        f"tcp://127.0.0.1:{free_port()}",
        status=1,
        saying="cannot reach",
    )
    assert names_in(".") == ["in.tif"]


def test_a_worker_that_cannot_share_the_work_directory_is_named(client):
    with pytest.raises(ClusterError, match="`work_dir` that all workers share"):
        restore(write("in.tif", NOISY), "out.tif", client=client, work_dir="memory://only-here")
    assert names_in(".") == ["in.tif"]


def test_a_worker_with_another_tiledmap_is_named(own):
    copy = shutil.copytree(Path(tiledmap.__file__).parent, own.folder / "other" / "tiledmap")
    (copy / "extra.py").write_text("# a later build")
    own.scheduler()
    own.worker(PYTHONPATH=str(copy.parent))
    refuse(
        "clean",
        write("in.tif", NOISY),
        "out.tif",
        "--scheduler",
        own.address,
        status=1,
        saying="has tiledmap",
    )


def test_a_killed_worker_a_late_one_and_a_lost_scheduler(own):
    scheduler, first = own.scheduler(), own.worker()
    source, options = write("in.tif", NOISY), {"method": BitPlane(alpha=0.7), "tile": 24}

    def at(stage, done, action):
        return lambda event: action() if (event.stage, event.done) == (stage, done) else None

    replace_worker = at("cutting", 3, lambda: (first.kill(), own.worker()))
    restore(source, "a.tif", scheduler=own.address, progress=replace_worker, **options)
    assert first.poll() is not None
    assert np.array_equal(read("a.tif")[0], CUT)
    with pytest.raises(ClusterError, match="lost the scheduler"):
        restore(
            source,
            "b.tif",
            scheduler=own.address,
            progress=at("cutting", 3, scheduler.kill),
            **options,
        )
    assert restore(source, "b.tif", **options).counts["tasks_resumed"] >= 7 + 3
    assert np.array_equal(read("b.tif")[0], CUT)


def throwaway_certificate(path):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=test")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    builder = builder.add_extension(
        x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False
    )
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(secret + builder.sign(key, hashes.SHA256()).public_bytes(pem))
    return str(path)


def test_tls_through_dasks_own_settings(own, monkeypatch):
    pem = throwaway_certificate(own.folder / "test.pem")
    settings = {
        f"distributed.comm.tls.{key}": pem
        for key in ("ca-file", "scheduler.cert", "worker.cert", "client.cert")
    }
    own.environment = {
        "DASK_" + key.upper().replace(".", "__").replace("-", "_"): pem for key in settings
    }
    own.scheduler("--protocol", "tls")
    own.worker()
    words = [
        "bitplane",
        write("in.tif", NOISY),
        "out.tif",
        "--alpha",
        0.7,
        "--scheduler",
        own.address,
    ]
    assert own.address.startswith("tls://")
    monkeypatch.setattr(cluster_module, "CONNECT_SECONDS", 2)
    refuse(*words, status=1, saying="TLS")
    with dask.config.set(settings):
        succeed(*words)
    assert np.array_equal(read("out.tif")[0], CUT)
