"""Leases on S3: of two runs only one writes, however long the other sleeps."""

import socket
import threading
from pathlib import Path

import numpy as np
import pytest
from stores import pixels_of
from support import byte_scene, write

from tiledmap import Clean, OutputError, restore
from tiledmap.engine import destination, locks, records
from tiledmap.engine.locks import Busy, Lost, exclusive
from tiledmap.engine.workspace import clear_if_ended, workspace

COPY = Clean(noise="none")
FIRST, SECOND = byte_scene((2, 1, 300, 280))


@pytest.fixture
def lapse(monkeypatch):
    """Makes every lease that is held now count as lapsed, without its holder's knowing."""
    monkeypatch.setattr(locks, "_abandoned", set())
    leases, take = [], locks._Lease.take
    monkeypatch.setattr(locks._Lease, "take", lambda x: (leases.append(x), take(x)))
    return lambda: locks._abandoned.update(lease._token for lease in leases)


def test_a_refusal_names_the_holder_and_when_its_lock_lapses(store):
    with exclusive(store.root, "it"), pytest.raises(Busy, match=r"lapses in (8\d|9[01]) s") as busy:
        exclusive(store.root, "it").__enter__()
    assert socket.gethostname() in str(busy.value)
    with exclusive("here", "it"), pytest.raises(Busy, match=r"process \d+ on "):
        exclusive("here", "it").__enter__()
    assert not store.contents()


def test_a_lease_lapses_by_the_stores_clock_and_not_by_its_holders(store, monkeypatch):
    store.put("lock", b'{"host": "far", "pid": 1, "time": 0}')
    with pytest.raises(Busy, match="on far"):
        exclusive(store.root, "it").__enter__()
    monkeypatch.setattr(locks, "LEASE_SECONDS", -1)
    locks._Lease(f"{store.root}/lock", "it").take()


def test_of_two_that_find_a_lapsed_lease_one_gets_it(store, lapse, monkeypatch):
    locks._Lease(url := f"{store.root}/lock", "it").take()
    lapse()
    slow, quick = locks._Lease(url, "it"), locks._Lease(url, "it")
    seen = [slow._current()]
    quick.take()
    monkeypatch.setattr(slow, "_current", lambda: seen.pop() if seen else quick._current())
    with pytest.raises(Busy):
        slow.take()
    quick.confirm()


def test_who_lost_a_lease_neither_renews_nor_releases_it(store, lapse):
    old, new = (locks._Lease(f"{store.root}/lock", "it") for _ in range(2))
    for act in (old.release, old.confirm):
        store.client.delete_object(Bucket=store.bucket, Key="lock")
        old._etag, new._etag, old._is_lost = "", "", False
        old.take()
        locks._abandoned.add(old._token)
        new.take()
        with pytest.raises(Lost):
            act(), old.confirm()
        new.confirm()


def test_a_renewal_whose_answer_was_lost_keeps_the_lease(store):
    (lease := locks._Lease(f"{store.root}/lock", "it")).take()
    earlier = lease._etag
    lease.confirm()
    lease._etag = earlier
    lease.confirm()
    lease.release()
    assert not store.contents()


@pytest.mark.parametrize("name", ["out.tif", "out.zarr", "out.png"])
@pytest.mark.parametrize("moment", ["staging", "writing", "publishing"])
def test_a_run_that_wakes_too_late_changes_nothing(store, lapse, monkeypatch, name, moment):
    target, finished = f"{store.root}/{name}", {}
    write("first.tif", FIRST), write("second.tif", SECOND)

    def sleep():
        if not finished:
            finished[""] = lapse()
            other = threading.Thread(target=restore, args=("second.tif", target, COPY))
            other.start(), other.join()
            finished.update(store.contents())

    if moment == "publishing":  # after the last look at the lock
        move = destination.Destination._move
        monkeypatch.setattr(destination.Destination, "_move", lambda *x: (sleep(), move(*x)))
    with pytest.raises(OutputError, match="another run"):
        restore(
            "first.tif",
            target,
            COPY,
            tile=128,
            workers=1,
            progress=lambda event: (event.stage, event.done) == (moment, 1) and sleep(),
        )
    del finished[""]
    assert store.contents() == finished
    assert np.array_equal(pixels_of(target), SECOND)


def test_what_a_straggler_writes_after_the_end_is_cleared(store, tmp_path):
    for parent in (store.root, f"{tmp_path}/.out.tif.tiledmap"):
        with workspace(parent, "out", "run") as url:
            clear_if_ended(url)
            records.save(f"{url}/records/1/0.0", {})
            clear_if_ended(url)
            assert records.load(f"{url}/records/1/0.0") == {}
        records.save(f"{url}/layers/1/tiles/late", {})
        clear_if_ended(url)
    assert not store.contents()
    assert not list(Path().iterdir())
