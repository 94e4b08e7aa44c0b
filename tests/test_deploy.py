"""What can be checked of deploy/ without Docker, Kubernetes or SLURM."""

import importlib.util
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jsonschema
import kubernetes_validate
import numpy as np
import pytest
import yaml
from clusters import Processes, free_port, is_listening, wait_until
from support import byte_scene, read, succeed, write

from tiledmap import BitPlane, restore_array
from tiledmap.kernels.jit import cache_folder

ROOT = Path(__file__).resolve().parents[1]
DEPLOY, TOOLS = ROOT / "deploy", Path(sys.executable).parent
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
CLUSTER, *PLAIN_OBJECTS = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
PIXELS = byte_scene((60, 60))


def passes(*words, **settings):
    run = subprocess.run(
        list(map(str, words)),
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=480,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout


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
    assert "\nUSER 1000\n" in DOCKERFILE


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


def test_one_service_builds_the_image_and_none_pulls_it():
    assert [name for name, service in SERVICES.items() if "build" in service] == ["scheduler"]
    images = {(service["image"], service["pull_policy"]) for service in SERVICES.values()}
    assert images == {("tiledmap", "never")}


def test_the_compiler_is_where_pip_runs_and_not_in_the_final_image():
    _, build, final = DOCKERFILE.split("\nFROM ")
    assert build.index("g++") < build.index("pip install")
    assert "g++" not in final
    assert "pip install" not in final


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become another user")
def test_another_user_loads_the_kernels_that_the_image_compiled():
    """The Dockerfile's own line is run, with one small kernel in place of them all."""
    line = re.search(r"^RUN (python /src/warm_cache.py.*)", DOCKERFILE, re.MULTILINE)[1]
    with tempfile.TemporaryDirectory() as folder:  # no other user can enter pytest's folders
        Path(folder).chmod(0o755)
        script = Path(folder, "warm_cache.py")
        script.write_text(ONE_KERNEL)
        settings = {"NUMBA_CACHE_DIR": f"{folder}/cache", "XDG_CACHE_HOME": f"{folder}/no-home"}
        line = line.replace("python /src", f"{sys.executable} {folder}")
        assert passes("sh", "-c", line, **settings) == "compiled\n"
        assert passes(sys.executable, script, 4321, **settings) == "loaded\n"


ONE_KERNEL = """
import os, sys
import numba
from tiledmap.kernels.jit import kernel
numba.njit(lambda: 0)()  # numba imports the rest of itself while its files can still be read
if sys.argv[1:]:
    os.setuid(int(sys.argv[1]))
@kernel
def one():
    return 1
one()
print("loaded" if one.stats.cache_hits else "compiled")
"""

# The job runs as it was submitted, except that the first one's lifetime is over at once.
SBATCH = """
job=job-$(ls job-*.sh 2>/dev/null | wc -l).sh
cp "$1" "$job"
sed -i -E 's/--lifetime \\S+ --lifetime-stagger \\S+/--lifetime 1ms/' job-0.sh
setsid bash "$job" >"$job.log" 2>&1 </dev/null &
echo Submitted batch job $!
"""


def test_slurm_replaces_a_job_whose_lifetime_is_over(tmp_path):
    for name, script in {"sbatch": SBATCH, "scancel": 'kill -- "-$1" 2>/dev/null; true'}.items():
        Path(name).write_text(f"#!/bin/bash\n{script}\n")
        Path(name).chmod(0o755)
    expected = restore_array(PIXELS)
    Path("numba-someone").symlink_to(Path(cache_folder()).parents[1])  # the node is warm
    passes(
        *(sys.executable, DEPLOY / "slurm.py", write("in.tif", PIXELS), "results"),
        *("--interface", "lo", "--jobs", 1),
        PATH=f"{tmp_path}{os.pathsep}{os.environ['PATH']}",
        TMPDIR=str(tmp_path),
        USER="someone",
        DASK_CONFIG=str(tmp_path),  # dask-jobqueue writes its defaults there
        DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT="100ms",
    )
    assert sorted(job.name for job in tmp_path.glob("job-*.sh")) == ["job-0.sh", "job-1.sh"]
    assert "worker-lifetime-reached" in Path("job-0.sh.log").read_text()
    assert "tls://127.0.0.1" in Path("job-1.sh").read_text()
    assert np.array_equal(read("results/in.tif")[0], expected)


@pytest.mark.parametrize("is_refused", [True, False])
def test_slurm_ends_in_one_line_or_on_a_signal_and_leaves_no_key(tmp_path, is_refused):
    refusal = "echo 'sbatch: error: invalid partition' >&2; exit 1"
    for name, script in {
        "sbatch": refusal if is_refused else "touch queued; echo Submitted batch job 7",
        "scancel": "touch cancelled",
    }.items():
        Path(name).write_text(f"#!/bin/bash\n{script}\n")
        Path(name).chmod(0o755)
    words = sys.executable, DEPLOY / "slurm.py", "in.tif", "out", "--interface", "lo", "--jobs", "1"
    own = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "DASK_CONFIG": str(tmp_path)}
    with subprocess.Popen(words, env=os.environ | own, stderr=subprocess.PIPE, text=True) as run:
        if not is_refused:
            wait_until(Path("queued").exists)
            time.sleep(1)
            run.terminate()
        lines = run.communicate(timeout=60)[1].splitlines()
    assert run.returncode
    assert not list(tmp_path.rglob("*.key*"))
    if is_refused:
        assert len(lines) == 1, lines
        assert "invalid partition" in lines[0]
    else:
        assert Path("cancelled").exists()


# Warms the cache, and names the kernels that neither it nor another kernel has called.
UNUSED_KERNELS = """
import gc, importlib, pkgutil, runpy, sys
from numba.core.registry import CPUDispatcher
from tiledmap import kernels
runpy.run_path(sys.argv[1], run_name="__main__")
for module in pkgutil.iter_modules(kernels.__path__):
    importlib.import_module(f"tiledmap.kernels.{module.name}")
compiled = [thing for thing in gc.get_objects() if type(thing) is CPUDispatcher]
inner = {name for function in compiled for name in function.py_func.__code__.co_names}
print(*{f.__name__ for f in compiled if f.stats.cache_path and not f.signatures} - inner)
"""


def test_after_warming_no_command_compiles_or_starts_a_process():
    unused = passes(sys.executable, "-c", UNUSED_KERNELS, DEPLOY / "warm_cache.py").split()
    assert not unused, "add a case that needs these kernels to deploy/warm_cache.py"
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
