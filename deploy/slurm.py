"""Clean scenes on a SLURM cluster, through dask-jobqueue.

python deploy/slurm.py SCENES... RESULTS --interface ib0 --queue compute --jobs 4

The inputs and the results must be on a filesystem that the nodes share. The scheduler listens only
on the cluster's own interface, and only to holders of this run's throwaway TLS certificate.
"""

import argparse
import sys

from dask_jobqueue import SLURMCluster
from distributed import Client

import tiledmap


def job_settings(interface, queue=None, account=None):
    return {
        "cores": 16,
        "processes": 4,
        "memory": "32GB",
        "walltime": "01:00:00",
        "queue": queue,
        "account": account,
        "interface": interface,
        # Workers leave, one by one, before the wall time would kill them all at once.
        "worker_extra_args": ["--lifetime", "54m", "--lifetime-stagger", "4m", "--no-dashboard"],
        # Compiled code is specific to the CPU, so each node keeps its own.
        "job_script_prologue": ['export NUMBA_CACHE_DIR="${TMPDIR:-/tmp}/numba-$USER"'],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenes", nargs="+")
    parser.add_argument("results")
    parser.add_argument("--interface", required=True, help="of the cluster's internal network")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    settings = job_settings(given.interface, given.queue, given.account)
    private = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        SLURMCluster(
            **settings, security=True, shared_temp_directory=".", scheduler_options=private
        ) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(minimum_jobs=given.jobs, maximum_jobs=given.jobs)  # replaces jobs that end
        client.wait_for_workers(1)
        batch = tiledmap.restore_many(given.scenes, given.results, client=client, quiet=False)
    for source, error in batch.failed.items():
        print(f"{source}: {error}", file=sys.stderr)
    return bool(batch.failed)


if __name__ == "__main__":
    sys.exit(main())
