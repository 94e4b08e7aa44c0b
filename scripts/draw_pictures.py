"""Draw the pictures of the README and the manual, from the public data of benchmark_data.toml."""

import sys
from pathlib import Path

import numpy as np
from PIL import Image

sys.path.insert(0, str(Path(__file__).with_name("benchmarks")))

from real_data import as_array, romania, scene

from tiledmap import Clean, restore_array
from tiledmap.methods.degrade import Degrade
from tiledmap.workflow.pictures.sheet import sheet

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "pictures"
SIDE, ZOOM = 100, 2
CLOUDY_DAYS = "2018-08-05", "2019-07-16", "2019-09-04"
NOISY_BAND = 2
CLASS_COLOURS = ["#000", "#c44", "#ec6", "#cd8", "#9a5", "#275", "#48c", "#aaa"]


def stretched(pair, like, place=np.s_[..., :SIDE, :SIDE]):
    """Each as (y, x, colour) of bytes. Three bands are blue, green and red; purple is no data."""
    low, high = np.quantile(like[place], [0.005, 0.995], axis=(-2, -1), keepdims=True)
    shares = ((np.array(pair)[place] - low) / (high - low)).clip(0, 1) ** 0.8
    colours = np.moveaxis(shares, 1, -1)[..., ::-1] * np.ones(3) * 255
    return list(np.where(np.isnan(colours), (70, 0, 90), colours).astype(np.uint8))


def real_clouds():
    cube = romania()
    seen, clear = as_array(cube), as_array(restore_array(cube, Clean(fill=True, mask="scl")))
    days = cube.time.values.astype("M8[D]").astype(str).tolist()
    for day in CLOUDY_DAYS:
        before, after = (x[days.index(day), :3] for x in (seen, clear))
        yield stretched([before, after], np.array([[[60, 1100]]]))


def real_noise():
    cube = scene("aviris_indian_pines")
    before, after = (x[[NOISY_BAND - 1]] for x in (cube, restore_array(cube)))
    return stretched([before, after], before)


def made_up(truth, damage, **options):
    damaged = restore_array(truth, damage)
    if damage.noise == "labels":
        palette = np.array([Image.new("RGB", (1, 1), x).getpixel((0, 0)) for x in CLASS_COLOURS])
        pair = damaged, restore_array(damaged, Clean(**options))
        return [palette[x[0, 150 : 150 + SIDE, 150 : 150 + SIDE]].astype(np.uint8) for x in pair]
    place = np.s_[..., 150 : 150 + SIDE, 150 : 150 + SIDE]
    return stretched([damaged, restore_array(damaged, Clean(**options))], truth, place)


def enlarged(picture):
    return picture.repeat(ZOOM, 0).repeat(ZOOM, 1)


def main():
    landsat = scene("landsat8_paraguay")
    floats = landsat.astype(np.float32)
    radar = ((floats[2:] - floats[2].min()) / floats[2].std() + 0.2) ** 2
    clouds, spectrum = list(real_clouds()), real_noise()
    pairs = {
        "clouds": clouds[0],
        "spectra": spectrum,
        "grain": made_up(landsat, Degrade(noise="gaussian", sigma=150)),
        "speckle": made_up(radar, Degrade(noise="speckle", looks=4)),
        "dots": made_up(landsat, Degrade(noise="bitflip", rate=0.01)),
        "stripes": made_up(landsat, Degrade(noise="stripes", sigma=120)),
        "gaps": made_up(floats, Degrade(noise="gaps"), fill=True),
        "blur": made_up(landsat, Degrade(noise="blur", psf="gaussian:1.4"), psf="gaussian:1.4"),
        "labels": made_up(scene("cover_carolina"), Degrade(noise="labels", rate=0.1)),
    }
    FOLDER.mkdir(exist_ok=True)
    for name, (before, after) in pairs.items():
        both = np.hstack(
            [enlarged(before), np.full((ZOOM * SIDE, 4, 3), 255, "u1"), enlarged(after)]
        )
        Image.fromarray(both).save(FOLDER / f"{name}.jpg", quality=88)
    titles = [f"Sentinel-2, {day}" for day in CLOUDY_DAYS] + [f"AVIRIS, band {NOISY_BAND}"]
    columns = [
        [(title, enlarged(before)), ("cleaned", enlarged(after))]
        for title, (before, after) in zip(titles, [*clouds, spectrum], strict=True)
    ]
    (FOLDER / "real.png").write_bytes(sheet(list(zip(*columns, strict=True))))


if __name__ == "__main__":
    main()
