"""From a sample to the damage that it shows, the parameters of that, and the steps that undo it."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .base import Damage, NoiseModel, OnBlocks, Step
from .registry import KINDS, OfferedBy
from .sample import SceneSample, has_enough


@dataclass(frozen=True)
class Diagnosis:
    model: NoiseModel
    found: list[Damage]  # in the order in which they are undone

    def describe(self) -> str:
        return ", on top of ".join(filter(None, (x.describe(self.model) for x in self.found)))

    def learn(self, group: int) -> list[Step | OnBlocks]:
        if not has_enough(self.found[0].sample.images[group]):
            return []
        return [step for damage in self.found for step in damage.learn(self.model, group)]


def diagnose(sample: SceneSample, model: NoiseModel) -> Diagnosis:
    """What `model` leaves open is found from the sample."""
    weighed = {name: KINDS[name].load()(sample) for name in OfferedBy("clean")}
    if model.noise == "auto":
        model = replace(model, noise=max(weighed, key=lambda name: weighed[name].weigh(model)))
    name, found = model.noise, []
    while True:
        name = "blur" if name == "gaussian" and model.psf is not None else name
        found.append(weighed.get(name) or KINDS[name].load()(sample))
        model = found[-1].measure(model)
        if not (beneath := found[-1].beneath(model)):
            break
        (name, sample), weighed = beneath, {}
    gaps = [KINDS["gaps"].load()(sample)] if model.max_gap else []
    return Diagnosis(model, found + gaps)
