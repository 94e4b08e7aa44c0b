"""What a file says of a band, and how that shifts the odds of each kind of damage."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from .names import Role, mentions, named_role

_SAR = r"[hv][hv]|(sigma|gamma|beta) ?(0|nought|naught)|backscatter|nrcs|sar"
_OPTICAL = (
    r"(sr )?b(and)? ?\d\d?a?|red|green|blue|nir|swir ?\d*|ndvi|reflectance|radiance|wavelengths?"
)
SAR_SCALES = ("intensity", "amplitude", "db", "display")
# Words, and what they add to the natural logarithm of the odds. The pixels can outweigh them.
_ODDS: dict[str, dict[str, float]] = {
    _SAR: {**dict.fromkeys(SAR_SCALES, 5), "labels": -3},
    _OPTICAL: {**dict.fromkeys(SAR_SCALES, -4), "labels": -3, "none": 1.5},
    r"db|decibels?": {"db": 6},
    r"amplitude": {"amplitude": 3},
    r"intensity|power|linear": {"intensity": 2},
    r"class(es|ification)?|labels?|land ?(cover|use)|lulc": {"labels": 6},
    r"dem|dsm|dtm|elevation|height|metres?|meters?": {
        **dict.fromkeys(SAR_SCALES, -4),
        "labels": -4,
    },
}


@dataclass(frozen=True)
class BandMetadata:
    name: str = ""  # its description, and any other name that it goes by
    context: str = ""  # its unit, and the tags that say what it or the whole file holds
    scale: float = 1.0  # physical value = stored value · scale + offset
    offset: float = 0.0
    has_classes: bool = False  # a colour table, names of categories, or meanings of flags
    said: Role | None = None  # what its source declares, or its separate names say

    @property
    def role(self) -> Role:
        plain = Role.CLASSES if self.has_classes else Role.IMAGE
        return self.said or named_role([self.name]) or plain

    @property
    def is_auxiliary(self) -> bool:
        """Whether it goes with the images of a file and is not one of them."""
        return self.role in (Role.QUALITY, Role.MEASUREMENT)

    def log_odds(self) -> Counter[str]:
        odds: Counter[str] = Counter()
        for words, shift in _ODDS.items():
            if mentions(words, f"{self.name} {self.context}"):
                odds.update(shift)
        return odds
