"""Clean a folder of scenes on a pool of worker processes. Run it again to do only what is left.

python examples/batch_job.py [SCENES [RESULTS]]

Without a folder, the demo's is used.
"""

import subprocess
import sys

from distributed import Client, LocalCluster

import tiledmap


def main(scenes=None, results="cleaned"):
    if scenes is None:
        subprocess.run([sys.executable, "-m", "tiledmap", "demo", "--quiet"], check=True)
        scenes = ["tiledmap-demo/damaged.tif", "tiledmap-demo/original.tif"]
    # Dask's dashboard would otherwise listen on every network interface.
    private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **private) as cluster,
        Client(cluster) as client,
    ):
        batch = tiledmap.restore_many(scenes, results, client=client, cog=True)
    for source, report in batch.restored.items():
        print(f"{source}: {report.flags}")
    for source, error in batch.failed.items():
        print(f"{source} failed: {error}", file=sys.stderr)
    return bool(batch.failed)


if __name__ == "__main__":  # worker processes import this file too
    sys.exit(main(*sys.argv[1:]))
