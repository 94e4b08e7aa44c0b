"""What `clean` takes each kind of damage for, and whether it ever makes a raster worse.

The seeds are not those that the odds were fitted on. With `--scene`, which may be a folder here,
the damage is laid on crops of those rasters. The files say nothing of themselves.
"""

import json
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from damaged_scenes import Case, draw
from sound_scenes import Library

from tiledmap import Clean, restore_array
from tiledmap.damage.recognition.metadata import SAR_SCALES

KINDS = ("none", "gaussian", "poisson", "speckle", "bitflip", "impulse", "labels")
WORTH = 0.5  # noise is worth removing if `clean`, told its kind, gains this many decibels
FIRST_SEED = 3_000_000


def error(case, values):
    """Against the truth. Speckle in intensity is scored on amplitude, or a few targets decide."""
    if case.kinds[0] == "labels":
        return np.mean(values != case.truth)
    truth, values = case.truth.astype(float), values.astype(float)
    if case.kinds[0] == "intensity":
        truth, values = np.sqrt(truth.clip(0)), np.sqrt(values.clip(0))
    return np.mean(((values - truth) / (truth.std(axis=(1, 2), keepdims=True) + 1e-30)) ** 2)


def judged(case, result, found):
    """Pairs of the true and the found kind, for sound bands and those with noise worth removing."""
    kinds = ["speckle" if kind in SAR_SCALES else kind for kind in case.kinds]
    if any(kind not in ("", "none", taken) for kind, taken in zip(kinds, found, strict=True)):
        told = [kind or "auto" for kind in kinds]
        scale = case.kinds[0] if "speckle" in told else None
        result = restore_array(case.damaged, Clean(noise=told, sar_scale=scale), workers=1)
    for at, (kind, taken) in enumerate(zip(kinds, found, strict=True)):
        band = Case(case.truth[[at]], case.damaged[[at]], case.kinds[at : at + 1])
        is_worth = error(band, band.damaged) > 10 ** (WORTH / 10) * error(band, result[[at]])
        if kind == "none" or (kind and is_worth):
            yield kind, taken


def main(bench):
    library = Library([bench.scene] if bench.scene else [])
    confusions, gains, changes = Counter(), {}, []
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report.json")
        for seed in range(FIRST_SEED, FIRST_SEED + (6 if bench.quick else 470)):
            case = draw(seed, library, sides=(100, 180), real_share=1)
            result = restore_array(case.damaged, report=report, overwrite=True, workers=1)
            found = [band["noise"] for band in json.loads(report.read_text())["estimates"]["bands"]]
            confusions.update(judged(case, result, found))
            before, after = error(case, case.damaged), error(case, result)
            if before:
                gains[seed] = 10 * np.log10(before / (after or 1e-30))
            else:
                changes.append(after if case.kinds[0] == "labels" else after**0.5)
    print(f"{'bands with':12}" + "".join(f"{kind:>10}" for kind in KINDS))
    for kind in KINDS:
        print(f"{kind:12}" + "".join(f"{confusions[kind, taken]:10}" for taken in KINDS))
    right = sum(confusions[kind, kind] for kind in KINDS[1:])
    damaged = sum(confusions[kind, taken] for kind in KINDS[1:] for taken in KINDS)
    worse = {seed: round(float(gain), 2) for seed, gain in gains.items() if gain < -0.1}
    print(
        f"The right kind in {right / max(damaged, 1):.1%} of the bands with noise worth removing."
    )
    print(f"Of {len(gains)} damaged rasters, worse by over 0.1 dB (by seed): {worse or 'none'}")
    print(
        f"Of {len(changes)} sound ones, {np.sum(np.array(changes) > 0.025)} changed by over 2.5%."
    )
