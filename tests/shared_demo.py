"""The demo takes seconds, so the tests that need its files share one run."""

import shutil
from contextlib import chdir
from functools import cache

from support import succeed


@cache
def _demo_in(folder):
    with chdir(folder):
        succeed("demo")
    return folder / "tiledmap-demo"


def copy_demo(tmp_path_factory, target="tiledmap-demo"):
    shutil.copytree(_demo_in(tmp_path_factory.getbasetemp()), target)
