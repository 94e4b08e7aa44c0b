"""Binary and five-level images at 5% noise, restored over a range of temperatures.

Murthy, Janani and Priya find the best results between T = 0.5 and 1.5, lost detail below that, and
the noise kept from T = 2 on. Printed is the percentage of wrong pixels.
"""

import numpy as np
from PIL import Image, ImageDraw

import tiledmap

TEMPERATURES = (0.1, 0.51, 0.9, 1.1, 1.5, 1.9, 2.5)


def robot(levels):
    canvas = Image.new("L", (92, 92))
    draw = ImageDraw.Draw(canvas)
    for level, box in [
        (2, (30, 36, 61, 68)),
        (3, (35, 12, 56, 32)),
        (1, (12, 40, 29, 45)),
        (1, (62, 40, 79, 45)),
        (4, (34, 69, 41, 87)),
        (4, (50, 69, 57, 87)),
        (4, (43, 33, 48, 35)),
        (4, (45, 4, 45, 11)),
        (0, (39, 17, 42, 20)),
        (0, (49, 17, 52, 20)),
        (0, (40, 27, 51, 27)),
    ]:
        draw.rectangle(box, fill=level)
    draw.ellipse((38, 44, 53, 59), fill=0)
    return np.minimum(np.array(canvas), levels - 1)


def main():
    print(f"{'T':30}" + "".join(f"{t:6}" for t in TEMPERATURES))
    for levels in (2, 5):
        truth, random = robot(levels), np.random.default_rng(0)
        steps = random.integers(1, levels, truth.shape, np.uint8) * (
            random.random(truth.shape) < 0.05
        )
        noisy = (truth + steps) % levels
        for sampler in ("greedy", "gibbs", "swendsen-wang"):
            methods = [
                tiledmap.Sample(sampler=sampler, rate=0.05, temperature=t) for t in TEMPERATURES
            ]
            wrong = [100 * np.mean(tiledmap.restore_array(noisy, m) != truth) for m in methods]
            print(f"{f'{levels} levels, {sampler}':30}" + "".join(f"{x:6.2f}" for x in wrong))


if __name__ == "__main__":
    main()
