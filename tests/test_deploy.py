"""What can be checked of deploy/ without Docker, Kubernetes or SLURM."""

import importlib.util
import os
import runpy
import subprocess
import sys
from pathlib import Path

import jsonschema
import kubernetes_validate
import numpy as np
import pytest
import yaml
from clusters import Processes, free_port, is_listening, wait_until
from support import byte_scene, read, succeed, write

from tiledmap import BitPlane, restore_array

ROOT = Path(__file__).resolve().parents[1]
DEPLOY, TOOLS = ROOT / "deploy", Path(sys.executable).parent
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
CLUSTER, *PLAIN_OBJECTS = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
PIXELS = byte_scene((60, 60))


def passes(*words):
    run = subprocess.run(list(map(str, words)), capture_output=True, text=True, timeout=240)
    assert run.returncode == 0, run.stdout + run.stderr


def test_dockerfile_compose_file_and_shell_scripts_pass_their_checkers():
    passes(TOOLS / "hadolint", DEPLOY / "Dockerfile")
    passes(
        TOOLS / "check-jsonschema",
        "--builtin-schema",
        "vendor.compose-spec",
        DEPLOY / "compose.yaml",
    )
    scripts = [ROOT / name for name in ("scripts/run", "scripts/test", "scripts/_setup", ".ci/run")]
    passes(TOOLS / "shellcheck", "--shell=bash", "--exclude=SC1091,SC2154", *scripts)
    assert "\nUSER 1000\n" in (DEPLOY / "Dockerfile").read_text()


def strict(schema):
    """Misspelt keys pass a CRD's schema as it is."""
    if not isinstance(schema, dict):
        return schema
    closed = (
        {"additionalProperties": False}
        if schema.get("type") == "object" and "properties" in schema
        else {}
    )
    return closed | {key: strict(value) for key, value in schema.items()}


def test_the_manifests_match_their_schemas():
    package = Path(importlib.util.find_spec("dask_kubernetes").origin).parent
    definition = yaml.safe_load(
        next(package.glob("operator/deployment/helm/**/daskcluster.yaml")).read_text()
    )
    schema = strict(
        definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    )
    jsonschema.validate(CLUSTER["spec"], schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(CLUSTER["spec"] | {"wroker": {}}, schema)
    for item in PLAIN_OBJECTS:
        kubernetes_validate.validate(item, kubernetes_validate.utils.latest_version(), strict=True)


def test_no_scheduler_is_exposed():
    assert not any("ports" in service or "network_mode" in service for service in SERVICES.values())
    assert CLUSTER["spec"]["scheduler"]["service"]["type"] == "ClusterIP"
    assert "NetworkPolicy" in [item["kind"] for item in PLAIN_OBJECTS]


@pytest.mark.parametrize(
    "commands",
    [
        [SERVICES[role]["command"] for role in ("scheduler", "worker")],
        [
            CLUSTER["spec"][role]["spec"]["containers"][0]["args"]
            for role in ("scheduler", "worker")
        ],
    ],
    ids=["compose", "kubernetes"],
)
def test_the_containers_commands_run_on_loopback(tmp_path, commands):
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    local = {
        "0.0.0.0": "127.0.0.1",
        "8786": port,
        "0.0.0.0:8787": "127.0.0.1:0",
        "127.0.0.1:8787": "127.0.0.1:0",
        "tcp://scheduler:8786": address,
        "$(DASK_SCHEDULER_ADDRESS)": address,
        "$(DASK_WORKER_NAME)": "first",
    }
    scheduler, worker = ([local.get(word, word) for word in words] for words in commands)
    assert "0.0.0.0" not in str(scheduler + worker)
    with Processes(tmp_path) as processes:
        processes.start(*scheduler)
        wait_until(lambda: is_listening(port))
        processes.start(*worker, "--host", "127.0.0.1", "--no-nanny")
        succeed(
            "bitplane", write("in.tif", PIXELS), "out.tif", "--alpha", 2, "--scheduler", address
        )
    assert np.array_equal(read("out.tif")[0], restore_array(PIXELS, BitPlane(alpha=2)))


def test_the_slurm_job_runs_on_loopback_under_a_stand_in_sbatch(tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_CONFIG", str(tmp_path))  # dask-jobqueue writes its defaults there
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    stand_ins = {
        "sbatch": 'bash -n "$1" && cp "$1" job.sh\n'
        # One process is enough, and this machine's compiled code will do.
        "sed -i '/NUMBA/d; s/--nworkers 4/--nworkers 1 --dashboard-address 127.0.0.1:0/' job.sh\n"
        "setsid bash job.sh >job.log 2>&1 </dev/null & echo Submitted batch job $!",
        "scancel": 'kill -- "-$1" 2>/dev/null; true',
    }
    for name, script in stand_ins.items():
        Path(name).write_text(f"#!/bin/bash\n{script}\n")
        Path(name).chmod(0o755)
    passes(
        sys.executable,
        DEPLOY / "slurm.py",
        write("in.tif", PIXELS),
        "results",
        "--interface",
        "lo",
        "--jobs",
        1,
    )
    assert "tls://127.0.0.1" in Path("job.sh").read_text()
    assert np.array_equal(read("results/in.tif")[0], restore_array(PIXELS))


def test_after_warming_no_command_compiles_or_starts_a_process():
    runpy.run_path(str(DEPLOY / "warm_cache.py"), run_name="__main__")
    write("in.tif", byte_scene((2, 90, 70)) // 4, nodata=30)
    commands = [
        "clean",
        "clean --noise speckle --fill",
        "clean --psf disc:1",
        "bitplane --hierarchical --alpha 0.3 --tile 20",
        "anneal",
        "sample --sampler swendsen-wang --sweeps 3",
        "deblur --psf motion:3 --edges e.tif",
    ]
    script = f"""
import contextlib, sys
from tiledmap.cli import main
def forbid(event, details):
    assert event not in ("os.fork", "os.posix_spawn", "subprocess.Popen", "socket.bind")
sys.addaudithook(forbid)
for words in {commands}:
    with contextlib.suppress(SystemExit):
        main([*words.split(), "in.tif", "out.tif", "--overwrite"])
assert "distributed" not in sys.modules
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.returncode, run.stderr.count("Wrote")) == (0, len(commands)), run.stderr
    assert "Compiling" not in run.stderr
