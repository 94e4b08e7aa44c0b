"""A quick run of scripts/fuzz.py."""

import runpy
from pathlib import Path

import pytest

SCRIPT = Path(__file__).resolve().parents[1] / "scripts" / "fuzz.py"


@pytest.mark.parametrize(("target", "cases"), [("netpbm", 300), ("psf", 500), ("zarr", 80)])
def test_only_expected_errors_come_out(target, cases):
    accepted, failures = runpy.run_path(str(SCRIPT))["fuzz"](target, range(cases))
    assert failures == {}
    assert 0.05 * cases < accepted < cases  # or the cases do not reach both outcomes
