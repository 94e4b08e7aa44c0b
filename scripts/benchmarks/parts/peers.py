"""Made-up damage on public scenes: `clean`, told nothing, against peers tuned on the truth."""

import numpy as np
from benchmarking import show, with_bit_errors, with_gaussian_noise
from rasterio.fill import fillnodata
from real_data import scene
from scipy import ndimage
from skimage.restoration import denoise_nl_means, denoise_tv_chambolle, inpaint_biharmonic

from tiledmap import Clean, restore_array


def spreads(pixels):
    return pixels.std(axis=(1, 2), keepdims=True)


def denoisers(noisy, sigmas):
    """They are given the strength of the noise."""
    unit = (noisy / sigmas).astype(np.float32)
    for h in (0.4, 0.6, 0.8, 1.1):
        yield "non-local means", sigmas * _non_local(unit, h)
    for weight in (0.3, 0.5, 0.8, 1.3):
        yield "total variation", sigmas * denoise_tv_chambolle(unit, weight, channel_axis=0)


def _non_local(unit, h):
    return denoise_nl_means(unit, 5, 6, h, sigma=1.0, channel_axis=0).reshape(unit.shape)


def gaussian(truth, random):
    noisy = with_gaussian_noise(truth, 0.3)
    return noisy, denoisers(noisy, 0.3 * spreads(truth))


def speckle(truth, random, looks=4):
    noisy = (truth * random.gamma(looks, 1 / looks, truth.shape)).astype(np.float32)

    def filters():
        for side in (3, 5, 7, 11):
            mean, square = (ndimage.uniform_filter(x, (1, side, side)) for x in (noisy, noisy**2))
            share = 1 - mean**2 / looks / (square - mean**2).clip(1e-9)
            yield "Lee's filter", mean + share.clip(0) * (noisy - mean)
        for name, logs in denoisers(np.log(noisy), 0.53):  # the deviation of four looks
            yield f"{name} in logarithms", np.exp(logs) * noisy.mean() / np.exp(logs).mean()

    return noisy, filters()


def medians(noisy, spread):
    """A sample is replaced only if it lies far enough from the median."""
    for side in (3, 5):
        median = ndimage.median_filter(noisy, (1, side, side)).astype(float)
        for far in (0, 0.5, 1, 2, 4):
            yield "switching median", np.where(abs(noisy - median) > far * spread, median, noisy)


def impulses(truth, random):
    wild = random.integers(truth.min(), truth.max(), truth.shape, truth.dtype)
    noisy = np.where(random.random(truth.shape) < 0.05, wild, truth)
    return noisy, medians(noisy, spreads(truth))


def bit_errors(truth, random):
    noisy = with_bit_errors(truth.astype(np.min_scalar_type(truth.max())), 0.01)
    return noisy, medians(noisy, spreads(truth))


def stripes(truth, random):
    noisy = truth + 0.3 * spreads(truth) * random.normal(size=(len(truth), 1, truth.shape[2]))

    def filters():
        steps = np.median(np.diff(noisy, prepend=noisy[..., :1]), axis=1, keepdims=True)
        profiles = {"column means": noisy.mean(1, keepdims=True), "median steps": steps.cumsum(2)}
        for name, profile in profiles.items():
            for width in (2, 4, 8, 16, 32, 64):
                yield name, noisy - profile + ndimage.gaussian_filter1d(profile, width)

    return noisy.astype(np.float32), filters()


def scan_gaps(truth, random):
    rows, columns = np.indices(truth.shape[1:])
    gaps = ((rows + columns // 8) % 32 < 6) & (np.minimum(rows, columns) > 0)

    def fillers():
        yield "biharmonic filling", inpaint_biharmonic(truth * 1.0, gaps, channel_axis=0)
        for turns in (0, 2):
            yield "GDAL", np.array([fillnodata(x.astype("f4"), ~gaps, 20, turns) for x in truth])

    return np.where(gaps, np.nan, truth).astype(np.float32), fillers()


def spectra(truth, random):
    sigmas = spreads(truth).mean() * random.uniform(0.3, 0.9, (len(truth), 1, 1))
    noisy = truth + sigmas * random.normal(size=truth.shape)

    def filters():
        mean = noisy.mean(axis=(1, 2), keepdims=True)
        white = (noisy - mean) / sigmas
        axes = np.linalg.eigh(np.cov(white.reshape(len(white), -1)))[1][:, ::-1][:, :12]
        parts = np.tensordot(axes.T, white, 1).astype(np.float32)
        for h in (0.4, 0.7, 1.0):
            alone = np.concatenate([_non_local(x[None], h) for x in parts])
            for rank in (3, 5, 8, 12):
                for smooth in (alone[:rank], _non_local(parts[:rank], h)):
                    yield (
                        "PCA and non-local means",
                        mean + sigmas * np.tensordot(axes[:, :rank], smooth, 1),
                    )

    return noisy.astype(np.float32), filters()


def main(bench):
    landsat = gaussian, speckle, impulses, bit_errors, stripes, scan_gaps
    cases = [(x, name) for x in landsat for name in ("landsat8_paraguay", "landsat7_carolina")]
    for damage, name in [*cases, (spectra, "aviris_indian_pines")]:
        truth = scene(name)[:, : bench.side(512), : bench.side(512)]
        if damage is speckle:  # one band, stretched to the contrast of radar
            truth = np.exp(
                0.8
                * ((truth - truth.mean((1, 2), keepdims=True)) / spreads(truth))[2:3].clip(-3, 3)
            )
        damaged, others = damage(truth, np.random.default_rng(0))

        def score(result, truth=truth, root=0.5 if damage is speckle else 1):
            """Speckle is scored on amplitude, or a few bright places decide."""
            errors = np.clip(result, 0, None, dtype=float) ** root - truth**root
            return -10 * np.log10(np.mean(errors**2) / np.var(truth**root, axis=(1, 2)).mean())

        own = score(restore_array(damaged, Clean(fill=damage is scan_gaps)))
        best, peer = max((score(result), peer) for peer, result in others)
        show(f"{damage.__name__}, {name}: {own:.1f} dB", f"{own - best:+.1f} dB", f"on {peer}")
