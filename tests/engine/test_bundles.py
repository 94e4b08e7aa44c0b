"""Several tiles in one task."""

import heapq
import time
from pathlib import Path

import distributed
import pytest

from tiledmap.engine.bundles import bundles, run_in_bundles, run_in_order
from tiledmap.engine.cluster import Cluster
from tiledmap.engine.executor import Embedded


def run_backwards(executor, task, items, collect):
    for item in reversed(items):
        collect(task(item))


def test_results_are_taken_in_order_however_they_arrive(monkeypatch):
    monkeypatch.setattr(Embedded, "run", run_backwards)
    taken = []
    assert run_in_order(Embedded(2), str, range(12), take=taken.append) == taken
    assert taken == list(map(str, range(12)))


def test_one_thread_works_in_order_so_that_rows_can_be_written_as_they_come():
    done = []
    Embedded(1).run(str, range(120), done.append)
    assert done == list(map(str, range(120)))


@pytest.mark.parametrize("threads", [0, 1, 2, 7, 500])
@pytest.mark.parametrize("count", [0, 1, 9, 36, 1000, 100_000])
def test_bundles_hold_each_item_once_and_delay_no_thread(count, threads):
    made, ends = list(bundles(range(count), threads)), [0] * max(threads, 1)
    assert [item for bundle in made for item in bundle] == list(range(count))
    for bundle in made:
        heapq.heapreplace(ends, ends[0] + len(bundle))
    assert max(ends) == -(-count // len(ends))
    assert len(made) <= count / 16 + 6 * len(ends)


def slowly_touch(name):
    time.sleep(0.1)
    Path(name).touch()


def test_a_bundle_gives_its_results_and_stops_when_its_run_does(tmp_path):
    def fail(_):
        raise KeyboardInterrupt

    private = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    own = {"n_workers": 1, "threads_per_worker": 1, "worker_dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, **private, **own) as client:
        cluster = Cluster(client)
        cluster.attach(str(tmp_path), int)
        assert run_in_order(cluster, abs, range(0, -99, -1)) == list(range(99))
        with pytest.raises(KeyboardInterrupt):
            run_in_bundles(cluster, slowly_touch, [f"{tmp_path}/{n}.x" for n in range(64)], fail)
    assert 16 <= len(list(tmp_path.glob("*.x"))) < 32
