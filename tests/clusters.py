"""Schedulers, workers and servers as separate processes, listening on loopback only."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

PRIVATE = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Processes(ExitStack):
    """Whatever is started here is killed on leaving."""

    def __init__(self, folder, **environment):
        super().__init__()
        self.folder, self.environment = folder, environment

    def start(self, *words, **environment):
        with open(self.folder / "processes.log", "ab") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", *map(str, words)],
                env=os.environ | self.environment | environment,
                cwd=self.folder,
                stdout=log,
                stderr=log,
            )
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def scheduler(self, *words):
        record = self.folder / f"scheduler-{time.monotonic_ns()}.json"
        process = self.start(
            "dask", "scheduler", *PRIVATE, "--port", 0, "--scheduler-file", record, *words
        )
        wait_until(lambda: record.exists() and record.read_text().endswith("}"))
        self.address = json.loads(record.read_text())["address"]
        return process

    def worker(self, *words, **environment):
        return self.start(
            "dask",
            "worker",
            self.address,
            *PRIVATE,
            "--nthreads",
            1,
            "--no-nanny",
            *words,
            **environment,
        )
