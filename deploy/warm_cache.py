"""Compile every kernel now, so that no later run has to. The cache is specific to the CPU type."""

import numpy as np

import tiledmap
from tiledmap.cli.landscape import landscape


def main():
    random = np.random.default_rng(0)
    scene = landscape(64)[0]
    noisy = (scene * random.gamma(30, 1 / 30, scene.shape)).astype(np.uint16)
    classes = (noisy > np.median(noisy)).astype(np.uint8)
    dates = scene * random.gamma(30, 1 / 30, (4, 2, 64, 64))
    dates[1, :, 20:40, 20:40] = np.nan
    dates[2, :, 8:36, 30:60] = 2 * scene.max()  # a cloud to find
    masked = tiledmap.Clean(series=True, fill=True, noise="none", mask=np.isnan(dates[:, 0]))
    spectra = scene * np.linspace(1, 2, 24)[:, None, None] + random.normal(0, 50, (24, 64, 64))
    striped = landscape(128)[0] + random.normal(0, 5, (128, 128))
    striped[20:90, 5::9] += 500
    for pixels, method in [
        (noisy, tiledmap.Clean(sigma=50)),
        (noisy, tiledmap.Clean(noise="bitflip", rate=0.01)),
        (noisy, tiledmap.Clean(noise="impulse", rate=0.01)),
        (classes, tiledmap.Clean(noise="labels", rate=0.1)),
        (dates[1], tiledmap.Clean(fill=True)),
        (dates, tiledmap.Clean(series=True, fill=True, noise="none", clouds="find")),
        *((np.nan_to_num(dates).astype(x), masked) for x in (np.uint16, np.int16)),
        (dates, tiledmap.Clean(series=True, noise="speckle")),
        (spectra, tiledmap.Clean(noise="gaussian")),
        (striped, tiledmap.Clean(noise="none", stripes="columns")),
        (noisy, tiledmap.BitPlane(rate=0.1)),
        (noisy, tiledmap.BitPlane(alpha=2.5)),
        (noisy, tiledmap.Anneal()),
        (classes, tiledmap.Sample(sweeps=4)),
        (classes, tiledmap.Sample(sweeps=4, sampler="wolff")),
        (noisy, tiledmap.Deblur("gaussian:1")),
        (noisy, tiledmap.Deblur("gaussian:1", solver="anneal", sweeps=2)),
    ]:
        tiledmap.restore_array(pixels, method, tile=48)


if __name__ == "__main__":
    main()
