"""Clean scenes on a SLURM cluster, through dask-jobqueue.

python deploy/slurm.py SCENES... RESULTS --interface ib0 --queue compute --jobs 16

The inputs and the results must be on a filesystem that the nodes share. The scheduler listens only
on the cluster's own interface, and only to holders of this run's throwaway TLS certificate.
Besides tiledmap, this script needs the packages dask-jobqueue and cryptography.
"""

import argparse
import signal
import sys
import time

from dask_jobqueue import SLURMCluster
from dask_jobqueue.slurm import SLURMJob
from distributed import Client, Status

import tiledmap

refusals = []


class WatchedJob(SLURMJob):
    """Dask only logs a refusal of sbatch, and waits on for the worker."""

    async def start(self):
        try:
            await super().start()
        except (RuntimeError, OSError, ValueError) as error:
            lines = [line.strip() for line in str(error).splitlines() if line.strip()]
            refusals.append(lines[-1])
            self.job_id, self.status = None, Status.running

    async def close(self):
        await super().close()
        self.status = Status.closed


def wait_for_a_worker(cluster, client):
    """A full queue may refuse some jobs, so it is an error only if no job was taken."""
    while not client.nthreads():
        jobs = list(cluster.workers.values())
        if refusals and jobs and not any(job.job_id for job in jobs):
            raise tiledmap.ClusterError(
                f"SLURM refused the jobs ({refusals[-1]}); check the queue and the account"
            )
        time.sleep(0.2)


def job_settings(interface, queue=None, account=None, cores=4):
    return {
        "cores": cores,
        # Dask notices the end of a job only if the job is a single worker: see
        # https://github.com/dask/distributed/issues/9102.
        "processes": 1,
        "memory": f"{2 * cores}GB",
        "walltime": "01:00:00",
        "queue": queue,
        "account": account,
        "interface": interface,
        "worker_extra_args": [
            # Workers leave, one by one, before the wall time would kill them all at once.
            *("--lifetime", "54m", "--lifetime-stagger", "4m"),
            *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
        ],
        # Compiled code is specific to the CPU, so each node keeps its own.
        "job_script_prologue": ['export NUMBA_CACHE_DIR="${TMPDIR:-/tmp}/numba-$USER"'],
    }


def clean_all(scenes, results, client):
    """Resume whenever the queue keeps every job waiting for longer than a run will wait."""
    while True:
        wait_for_a_worker(client.cluster, client)
        try:
            return tiledmap.restore_many(scenes, results, client=client, quiet=False)
        except tiledmap.ClusterError:
            if client.status != "running" or client.nthreads():
                raise
            print("Waiting for SLURM to start a job.", file=sys.stderr)


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenes", nargs="+")
    parser.add_argument("results")
    parser.add_argument("--interface", required=True, help="of the cluster's internal network")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--jobs", type=int, default=8, help="how many to keep running or queued")
    parser.add_argument("--cores", type=int, default=4, help="of each job, with 2 GB for each")
    return parser.parse_args()


def main():
    given = parse_arguments()
    settings = job_settings(given.interface, given.queue, given.account, given.cores)
    private = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    for ending in (signal.SIGTERM, signal.SIGHUP):  # so that the jobs and the keys are removed
        signal.signal(ending, lambda number, _: sys.exit(128 + number))
    with (
        SLURMCluster(
            **settings,
            job_cls=WatchedJob,
            security=True,
            shared_temp_directory=".",
            scheduler_options=private,
        ) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(minimum_jobs=given.jobs, maximum_jobs=given.jobs)  # replaces jobs that end
        try:
            batch = clean_all(given.scenes, given.results, client)
        except tiledmap.TiledmapError as error:
            return f"Error: {error}"
    for source, error in batch.failed.items():
        print(f"{source}: {error}", file=sys.stderr)
    return bool(batch.failed)


if __name__ == "__main__":
    sys.exit(main())
