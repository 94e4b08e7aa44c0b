"""The state of each cell of one date, under an Ising prior.

One minimum cut finds what is surely cloud or shadow. That raises the odds around it, and a second
cut finds the rest. Large clouds then get a margin.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy import ndimage

from . import shapes
from .cells import Looks, mean_plane
from .likelihood import Evidence, either
from .outlines import Outlines
from .prediction import Forecast
from .scenery import Scenery
from .wisps import Contrast

_COUPLING, _SUREST = 1.5, 8.0  # the cost of unequal neighbours; and the most that a cell counts
# Log odds against clear ground, and what is added to them.
_CLOUD, _SHADOW = -1.5, -2.0
_MASKED, _BESIDE_CLOUD, _UNSETTLED_ODDS, _SEEN_TWICE = 2.0, 4.0, -1.5, -12.0
_IN_COMPANY, _COMPANY = 3.0, 0.01  # and the share of sure cloud on the date from which that holds
_EXACT_MASK = -5.0  # outside a mask that ends where its clouds do
_SURE, _SURE_SHADOW = 0.5, 1.5  # the odds from which a cell vouches for those around it
_MARGIN = 0.1  # the share of sure cloud around a cell from which it is distrusted unseen
_MARGIN_TRUST, _LEAST_MARGIN = 0.3, 2  # the latter in cells
_UNJUDGED = -0.2  # the odds of a cell that no other date shows, which follows those around it
_BRIGHT = 1.0  # the rise from which a masked cell is surely cloud, however small
_DEEP = 4  # cells inside a patch, from which its size alone makes it sure
_FIELD = 64  # cells; the outline of a faint patch tells nothing unless it is this large
_FLOODED = 0.7  # the fall in the logarithm of the brightest band
_WIDE, _CROWDED = 3, 0.75  # in fringes; and the share of cloud within that reach
_LEAST_DOUBT, _UNSETTLED = 0.1, 0.2  # chances that a state is wrong
_NEIGHBOURS = np.ones((3, 3), bool)


class State(IntEnum):
    CLEAR = 0
    CLOUD = 1  # or haze
    SHADOW = 2
    MARGIN = 3


@dataclass(frozen=True)
class Sky:
    """Of one date, by cells."""

    states: np.ndarray
    trust: np.ndarray  # how far the cell shows other dates what their ground looks like
    doubt: np.ndarray  # the deviation that a wrong state would bring, in the scenery's units
    company: float  # from 0 to 1, as the date has more sure cloud


@dataclass(frozen=True)
class DateField:
    """All that bears on the states of one date."""

    scenery: Scenery
    looks: Looks
    features: np.ndarray
    forecast: Forecast
    evidence: Evidence
    repeated: np.ndarray  # these two are from `guesses.py`
    changed_twice: np.ndarray
    cloud_odds: float  # added to the usual ones
    company: float  # that of its `Sky` in the turn before

    def solve(self) -> Sky:
        cloud, thick, shadow, lone_shadow = self._odds()
        outlines, white = self._outlines(), self.evidence.white & self._judged

        sure = self._cut(thick - _SURE, lone_shadow - _SURE_SHADOW)
        # A line of cells that are half water and half land has the colour of shadow.
        sure &= (thick > lone_shadow) | shapes.solid(sure)
        # A smooth field in the snow has no outline of its own, so it goes with the white around it.
        sure = sure & ~outlines.on_the_ground(sure | white) | self._bright_and_masked
        sure &= self.looks.is_free | (not self.looks.is_exact)

        fringe = self.scenery.fringe
        cloud = cloud + _BESIDE_CLOUD * _beside(sure, 1.4 * fringe)
        is_near = _beside(sure, 2 * fringe + 2)
        shadow = lone_shadow + is_near * (shadow - lone_shadow + _BESIDE_CLOUD)
        found = self._cut(cloud, shadow)
        found &= (cloud > shadow) | (is_near > 0.5) | shapes.solid(found)
        spared, veil = outlines.on_the_ground(found | white) & ~sure, self._veil_of_the_mask()
        found = found & ~spared | veil
        confirmed = shapes.solid(found) & (self.looks.masked > 0) | ~shapes.widened(~found, _DEEP)
        confirmed &= not self.looks.is_exact
        margin = _margin(sure | veil | confirmed, found, fringe) & ~self.changed_twice
        if not self.looks.is_exact:
            wisps, rims = self._faint(found, margin, spared, outlines)
            found, margin = found | wisps, margin | rims

        kinds = np.where(cloud > shadow, State.CLOUD, State.SHADOW)
        states = np.where(found, kinds, margin * State.MARGIN).astype(np.uint8)
        chance = self._chance(either([cloud, shadow]))
        trust = np.where(spared, 1, np.minimum(2 * (1 - chance), 1))
        trust *= np.where(margin, _MARGIN_TRUST, 1) * (self.looks.is_free & ~found)
        company = 0.0 if self.looks.is_exact else min(float(sure.mean()) / _COMPANY, 1)
        return Sky(states, trust.astype(np.float32), self._doubt(found, chance), company)

    def _faint(
        self,
        found: np.ndarray,
        margin: np.ndarray,
        spared: np.ndarray,
        outlines: Outlines,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Small clouds that the cuts passed over, and the rims of all that was found."""
        clear = self.looks.is_free & ~found & ~margin
        contrast = Contrast.of(self.features, self.forecast, self.scenery, clear)
        wisps = contrast.cores & (self.evidence.cloud > 0) & self._passing & self.looks.seen
        wisps &= ~(found | self._is_new_ground)
        fields = outlines.on_the_ground(contrast.extent(wisps, 1), _FIELD)
        wisps &= ~(spared | fields | outlines.on_the_ground(wisps))
        rims = contrast.extent(found | wisps, 1) | contrast.extent(found, -1)
        return wisps, shapes.widened(rims) & ~self._is_new_ground

    @cached_property
    def _judged(self) -> np.ndarray:
        return np.asarray(self.looks.seen & self.forecast.both.is_known)

    @cached_property
    def _passing(self) -> np.ndarray:
        """Where earlier and later dates would both show a change that lasted."""
        return np.asarray(~self.forecast.is_one_sided & ~self.repeated)

    @cached_property
    def _rise(self) -> np.ndarray:
        telling = self.scenery.telling
        change = np.abs(self.looks.colour[telling] - self.forecast.ground[telling])
        return np.asarray(mean_plane(change) * self._judged)

    @cached_property
    def _unsettled(self) -> np.ndarray:
        """The ground may have gone on changing since it was last seen, and look like haze."""
        return np.asarray(self.forecast.is_one_sided & ~self.evidence.opaque)

    @cached_property
    def _bright_and_masked(self) -> np.ndarray:
        is_bright = (self._rise > _BRIGHT) & ~self.repeated & ~self.changed_twice
        return np.asarray(is_bright & (self.looks.masked > 0) & (not self.looks.is_exact))

    def _odds(self) -> tuple[np.ndarray, ...]:
        """Of cloud, of thick cloud, of shadow, and of shadow that has no cloud near it."""
        masked, evidence, number = self.looks.masked, self.evidence, np.float32
        told = np.where(
            masked == 1, number(_MASKED), _EXACT_MASK if self.looks.is_exact else _MASKED * masked
        )
        prior = told + _CLOUD + self.cloud_odds + number(_UNSETTLED_ODDS) * self._unsettled
        # Small clouds come in company, and each alone shows too little to be sure of it.
        company = number(_IN_COMPANY * self.company) * self._passing
        thick = evidence.thick + company * _chance_of(2 * evidence.thick)
        cloud, thick, shadow = (
            np.where(self._is_new_ground, np.minimum(x, _SUREST) + _SEEN_TWICE, x)
            for x in (
                np.maximum(evidence.cloud, thick) + prior,
                thick + prior,
                evidence.shadow + told + _SHADOW,
            )
        )
        # Without a later date, only the mask, haze or a cloud nearby tell a shadow from a burn.
        most = np.maximum(evidence.hazy_shadow + told + _SHADOW, 2 * _SHADOW)
        is_unsure = self.forecast.is_one_sided & (masked == 0)
        lone = np.where(is_unsure, np.minimum(shadow, most), shadow)
        return cloud, thick, shadow, lone

    @cached_property
    def _is_new_ground(self) -> np.ndarray:
        """What two dates show, and a flood with its shore, which has the colour of shadow."""
        darker = self.features[-2] - self.forecast.both.means[-2] < -_FLOODED
        unlike = np.maximum(self.evidence.cloud, self.evidence.shadow) < 2 * _SHADOW
        flood = shapes.widened(shapes.solid(darker & unlike & self._judged), 2)
        return np.asarray(self.changed_twice | flood)

    def _outlines(self) -> Outlines:
        is_blot = self.evidence.opaque & self._passing
        new_texture = self.looks.texture - np.exp(self.forecast.both.means[-1])
        is_blot = is_blot & ~self.changed_twice | self._bright_and_masked
        is_puff = (self.evidence.thick > 0) & self._passing
        is_whiter = (self.looks.colour[0] > self.forecast.ground[0]) != self.scenery.is_index
        is_whiter &= ~shapes.widened(~(self._judged & self.looks.is_free))
        return Outlines(new_texture, self._rise, is_whiter, is_blot, is_puff, self.scenery)

    def _cut(self, cloud: np.ndarray, shadow: np.ndarray) -> np.ndarray:
        """The cells that are likeliest to be one or the other."""
        odds = either([cloud, shadow]).clip(-_SUREST, _SUREST)
        return shapes.likeliest(np.where(self._judged, odds, np.float32(_UNJUDGED)), _COUPLING)

    def _veil_of_the_mask(self) -> np.ndarray:
        """Where no other date shows the ground, a masked cloud goes on as far as it is bright."""
        looks, scenery, unjudged = self.looks, self.scenery, ~self._judged
        if looks.is_exact or scenery.is_index or not unjudged.any():
            return np.zeros_like(unjudged)
        rise = (looks.colour - scenery.ground[:, None, None])[scenery.telling].mean(axis=0)
        cores = shapes.solid(unjudged & (looks.masked == 1) & (rise > _BRIGHT))
        return np.asarray(ndimage.binary_propagation(cores, mask=unjudged & (rise > _BRIGHT / 5)))

    def _chance(self, odds: np.ndarray) -> np.ndarray:
        odds = np.where(self._judged, odds.clip(-_SUREST, _SUREST), -_SUREST)
        return np.asarray(_chance_of(shapes.around(odds, 1.0)))

    def _doubt(self, found: np.ndarray, chance: np.ndarray) -> np.ndarray:
        if_found = np.maximum(1 - chance, _UNSETTLED * self._unsettled)
        wrong = np.where(found, if_found, np.minimum(chance, 0.5))
        return np.asarray(np.sqrt(wrong * (wrong > _LEAST_DOUBT)) * self._rise, np.float32)


def _margin(sure: np.ndarray, found: np.ndarray, fringe: float) -> np.ndarray:
    """It is the wider the larger the cloud is."""
    solid = shapes.solid(found)
    bodies = ndimage.binary_propagation(sure, _NEIGHBOURS, solid)
    margin = shapes.around(bodies, fringe) > _MARGIN
    margin |= shapes.widened(bodies, _LEAST_MARGIN)
    # Gaps in a crowded sky are lit by the clouds around them.
    return np.asarray(margin | (shapes.around(margin, _WIDE * fringe) > _CROWDED))


def _beside(cells: np.ndarray, reach: float) -> np.ndarray:
    """From 1 at them, to 0 well beyond the reach."""
    return np.asarray(np.minimum(8 * shapes.around(cells, reach), 1))


def _chance_of(odds: np.ndarray) -> np.ndarray:
    return np.asarray(0.5 + 0.5 * np.tanh(odds / 2))
