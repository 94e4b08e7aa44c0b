import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
from oracles import every_image
from support import TRANSFORM, blobs, grainy, read, refuse, restore_with_report, succeed, write

from tiledmap import Sample, restore_array
from tiledmap.kernels.schedule import Schedule
from tiledmap.methods.sample import chain
from tiledmap.priors.ising import axial_correlation, diagonal_correlation

SAMPLERS = ["metropolis", "gibbs", "swendsen-wang", "wolff"]
CODES = np.array([11, 21, 42, 90], np.uint8)
TINY = np.array([[0, 2, 1], [0, 1, 2]], np.uint8)


def energies(images, data, method):
    """The documented energy of each image, written out afresh."""
    x, theta, offset = data.astype(float), images.astype(float), method.pseudocount or 0.5
    distance = {
        "hamming": lambda: theta != x,
        "gaussian": lambda: (x - (method.gain or 1) * theta) ** 2 / (2 * method.sigma**2),
        "poisson": lambda: theta + offset - x - x * np.log((theta + offset) / np.maximum(x, 1e-9)),
        "kl": lambda: (theta - x) * np.log((theta + offset) / (x + offset)),
    }[method.likelihood]()
    gaps = [np.diff(theta, axis=axis) for axis in (-1, -2)]
    pairs = [
        1 - 1 / (1 + method.sharpness * gap**2) if method.sharpness else gap != 0 for gap in gaps
    ]
    return method.beta_likelihood * distance.sum(axis=(-1, -2)) + method.beta_prior * sum(
        p.sum(axis=(-1, -2)) for p in pairs
    )


def enumerated_marginals(data, method):
    images = every_image(data.shape, method.levels)
    weights = np.exp(-energies(images, data, method))
    return (
        np.array([np.tensordot(weights, images == q, 1) for q in range(method.levels)])
        / weights.sum()
    )


def copies(tiny, count=14):
    """Independent chains: the image many times over, parted by nodata."""
    return np.tile(np.pad(tiny, ((0, 1), (0, 2)), constant_values=255), (count, count))


def by_copy(result, tiny, count=14):
    rows, columns = tiny.shape
    return (
        result.reshape(count, rows + 1, count, columns + 2)[:, :rows, :, :columns]
        .transpose(0, 2, 1, 3)
        .reshape(-1, rows, columns)
    )


def tiny_method(likelihood, prior, sampler, **options):
    extras = {"sigma": 1.1, "gain": 1.2} if likelihood == "gaussian" else {}
    extras |= {"sharpness": 0.7} if prior == "geman-mcclure" else {}
    levels = 2 if prior == "ising" else 3
    return Sample(
        likelihood=likelihood,
        prior=prior,
        sampler=sampler,
        levels=levels,
        beta_likelihood=0.9,
        beta_prior=0.7,
        **extras,
        **options,
    )


@pytest.mark.parametrize(
    ("likelihood", "prior", "sampler", "block"),
    [
        case
        for case in itertools.product(
            ["hamming", "gaussian", "poisson", "kl"],
            ["ising", "potts", "geman-mcclure"],
            SAMPLERS,
            [32, 2],
        )
        if (case[2] in SAMPLERS[2:] and case[1] != "geman-mcclure")
        or (case[2] in SAMPLERS[:2] and case[3] == 32)
    ],
)
def test_marginals_match_the_enumerated_posterior(monkeypatch, likelihood, prior, sampler, block):
    monkeypatch.setattr(chain, "BLOCKS", Schedule(block))  # blocks of 2 cut through every copy
    counted, original = [], chain.Chain.counts
    monkeypatch.setattr(
        chain.Chain, "counts", lambda *given: counted.append(original(*given)) or counted[-1]
    )
    method = tiny_method(
        likelihood, prior, sampler, sweeps=300 if sampler == "wolff" else 150, burn_in=50
    )
    data = np.minimum(TINY, method.levels - 1)
    restore_array(copies(data, 24), method, nodata=255)
    found = [
        by_copy(level, data, 24).mean(axis=0) / (method.sweeps - 50) for level in counted[-1][0]
    ]
    assert found == pytest.approx(enumerated_marginals(data, method), abs=0.02)


@pytest.mark.parametrize("likelihood", ["hamming", "gaussian"])
def test_estimators_and_uncertainty_match_the_enumerated_posterior(likelihood):
    source = write("in.tif", copies(TINY, 3), nodata=255)
    law = enumerated_marginals(TINY, tiny_method(likelihood, "potts", "gibbs"))
    mean = np.tensordot(np.arange(3), law, 1)
    spread = np.sqrt(np.tensordot(np.arange(3) ** 2, law, 1) - mean**2)
    for estimator, expected in (("tpm", np.rint(mean)), ("mpm", law.argmax(axis=0))):
        method = tiny_method(likelihood, "potts", "gibbs", estimator=estimator, sweeps=6000)
        words = *method.as_flags().split(), "--uncertainty", "doubt.tif", "--overwrite"
        succeed("sample", source, "out.tif", *words)
        assert np.array_equal(np.median(by_copy(read("out.tif"), TINY, 3), axis=0), expected)
    with rasterio.open("doubt.tif") as doubt:
        assert (doubt.transform, doubt.crs, doubt.dtypes) == (TRANSFORM, "EPSG:32612", ("float32",))
        found = doubt.read(1)
    assert np.array_equal(np.isnan(found), copies(TINY, 3) == 255)
    assert by_copy(found, TINY, 3).mean(axis=0) == pytest.approx(
        1 - law.max(axis=0) if likelihood == "hamming" else spread, abs=0.02
    )


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("likelihood", ["hamming", "poisson"])
def test_map_is_the_best_state_and_the_report_has_its_energy(tmp_path, sampler, likelihood):
    method = tiny_method(likelihood, "potts", sampler, estimator="map", sweeps=1500)
    result, report = restore_with_report(TINY, method, tmp_path, tile=2)
    least = energies(every_image(TINY.shape, 3), TINY, method).min()
    assert (energies(result, TINY, method), report.estimates["least_energy"]) == pytest.approx(
        (least, least), abs=0.02
    )
    assert report.estimates["energy_by_round"][0] == pytest.approx(
        energies(TINY, TINY, method), abs=1e-3
    )
    assert len(report.estimates["energy_by_round"]) == report.diagnostics["rounds"] + 1


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("beta", [0.3, 0.5])
def test_the_prior_alone_gives_onsagers_correlations(monkeypatch, sampler, beta):
    states, original = [], chain.Chain.indices
    monkeypatch.setattr(
        chain.Chain,
        "indices",
        lambda *given: states.append(original(*given).copy()) or states[-1].copy(),
    )
    method = Sample(sampler=sampler, levels=2, beta_likelihood=0, beta_prior=2 * beta, sweeps=251)
    restore_array(np.ones((200, 200), np.uint8), method)
    spins = 2.0 * np.array([state[0, 20:180, 20:180] for state in states[-3:]]) - 1
    assert (spins[:, 1:] * spins[:, :-1]).mean() == pytest.approx(
        axial_correlation(beta), abs=0.015
    )
    assert (spins[:, 1:, 1:] * spins[:, :-1, :-1]).mean() == pytest.approx(
        diagonal_correlation(beta), abs=0.015
    )


@pytest.mark.parametrize("levels", [2, 5])
@pytest.mark.parametrize("temperature", [0.5, 1.99, 2, 2.5])
def test_the_greedy_search_removes_an_isolated_pixel_just_below_a_temperature_of_two(
    levels, temperature
):
    image = np.zeros((7, 7), np.uint8)
    image[3, 3] = 1
    method = Sample(sampler="greedy", temperature=temperature, rate=0.05, levels=levels)
    assert restore_array(image, method).sum() == (temperature >= 2)


def noisy_map(shape=(150, 170)):
    random, truth = np.random.default_rng(0), CODES[blobs((4, *shape), size=5).argmax(axis=0)]
    return truth, np.where(random.random(shape) < 0.12, random.choice(CODES, shape), truth)


@pytest.mark.parametrize("estimator", ["map", "mpm"])
@pytest.mark.parametrize("sampler", ["greedy", *SAMPLERS])
def test_one_chain_over_the_whole_raster(tmp_path, sampler, estimator):
    truth, noisy = noisy_map()
    holed = np.stack([noisy, noisy[::-1]])
    holed[0, 40:70, 30:90] = holed[:, :, 160:] = 0
    method = Sample(
        sampler=sampler,
        estimator="map" if sampler == "greedy" else estimator,
        sweeps=110 if sampler in SAMPLERS[:2] or sampler == "wolff" else 25,
    )
    whole, report = restore_with_report(holed, method, tmp_path, nodata=0, seed=5)
    tiled, again = restore_with_report(
        holed, method, tmp_path, nodata=0, seed=5, tile=61, workers=2
    )
    assert np.array_equal(whole, tiled)
    assert report.estimates == again.estimates
    assert np.array_equal(whole == 0, holed == 0)
    assert (whole[1, ::-1] != truth)[:, :160].mean() < (noisy != truth).mean() / 3
    assert not np.array_equal(restore_array(holed, method, nodata=0, seed=6), whole)


def test_block_edges_leave_no_trace():
    _, noisy = noisy_map((256, 256))
    succeed(
        "sample",
        write("in.tif", noisy),
        "a.tif",
        "--sampler",
        "swendsen-wang",
        "--uncertainty",
        "sw.tif",
    )
    succeed("sample", "in.tif", "b.tif", "--estimator", "mpm", "--uncertainty", "gibbs.tif")
    excess = (read("sw.tif") - read("gibbs.tif"))[0].reshape(8, 32, 8, 32)
    for profile in (excess.mean(axis=(0, 1, 2)), excess.mean(axis=(0, 2, 3))):
        assert np.abs(profile - profile.mean()).max() < 0.004


def test_labels_keep_their_codes_and_colours():
    truth, noisy = noisy_map()
    colours = {int(code): (code, 2 * code, 0, 255) for code in map(int, CODES)}
    write("in.tif", noisy, lambda target: target.write_colormap(1, colours), photometric="palette")
    succeed("sample", "in.tif", "out.tif", "--report", "report.json")
    with rasterio.open("out.tif") as out:
        assert colours.items() <= out.colormap(1).items()
        assert set(out.read().flat) == set(CODES)
        assert (out.read(1) != truth).mean() < 0.02
    assert json.loads(Path("report.json").read_text())["parameters"]["rate"] == pytest.approx(
        0.09, abs=0.01
    )


def test_256_levels_run_on_smaller_tiles_to_the_same_result():
    truth = np.where(blobs((90, 90), size=6) > 0, 180, 60)
    noisy = grainy(truth, 8).round().astype(np.uint8)
    method = Sample(
        likelihood="gaussian", prior="geman-mcclure", levels=256, estimator="tpm", sweeps=16
    )
    result = restore_array(noisy, method)
    assert np.std(result - truth) < 4
    assert np.array_equal(restore_array(noisy, method, tile=50), result)


@pytest.mark.parametrize(
    ("words", "saying"),
    [
        ("--sampler wolff --prior geman-mcclure", "cluster moves"),
        ("--sampler greedy --estimator mpm", "no samples"),
        ("--levels 257", "anneal or clean"),
        ("--levels 4", "outside 0 to 3"),
        ("--prior ising", "two levels"),
        ("--sigma 2", "--likelihood gaussian"),
        ("--sweeps 5 --burn-in 5", "--burn-in"),
        ("--uncertainty doubt.pgm", "float32"),
        ("--uncertainty out.tif", "same name"),
    ],
)
def test_what_is_not_valid_is_refused_with_the_reason(words, saying):
    refuse("sample", write("in.tif", noisy_map()[1]), "out.tif", *words.split(), saying=saying)


def test_too_many_values_say_what_to_use_instead():
    refuse("sample", write("in.tif", blobs((30, 30))), "out.tif", saying="anneal or clean")
