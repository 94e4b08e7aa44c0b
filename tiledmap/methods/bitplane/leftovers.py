"""Pixels that no tile could prove, solved together as one graph when they are few."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...engine.layer import Layer
from ...geometry import Tile, TileGrid
from ...kernels.graphcut import cut_graph
from .problem import Knowledge, Plane, link_pairs


@dataclass(frozen=True)
class Group:
    """Tiles that touch one another and hold unproven pixels of a plane: no link leaves them."""

    plane: Plane
    tiles: tuple[Tile, ...]
    pixels: int

    def __str__(self) -> str:
        return f"{self.plane.band}-{self.plane.number}-{self.tiles[0]}"


def find_groups(grid: TileGrid, plane: Plane, unproven: Mapping[Tile, int]) -> list[Group]:
    holding = np.zeros(grid.counts, bool)
    for tile, count in unproven.items():
        holding[tile.row, tile.column] = count > 0
    labels, count = ndimage.label(holding)
    members: list[list[Tile]] = [[] for _ in range(count + 1)]
    for tile in unproven:
        members[labels[tile.row, tile.column]].append(tile)
    groups = map(tuple, members[1:])
    return [Group(plane, tiles, sum(unproven[tile] for tile in tiles)) for tiles in groups]


def solve_group(known: Knowledge, answers: Mapping[Plane, Layer], group: Group) -> None:
    width = known.scenes[0].info.width
    places, fields, tails, heads = [], [], [], []
    for tile in group.tiles:
        evidence = known.read(tile.window)
        problem, unproven = evidence.pose(group.plane), evidence.unproven(group.plane)
        top, left, bottom, right = tile.window
        place = np.arange(top, bottom)[:, None] * width + np.arange(left, right)
        east, south = place[:, -1][problem.outward[0]], place[-1][problem.outward[1]]
        tail, head = link_pairs(problem.links, place)
        places.append(place[unproven])
        fields.append(problem.field[unproven])
        tails += [tail, east, south]
        heads += [head, east + 1, south + width]
    nodes = np.concatenate(places)
    order = np.argsort(nodes)
    joined = np.concatenate(tails), np.concatenate(heads)
    ends = [order[np.searchsorted(nodes, end, sorter=order)] for end in joined]
    ones = cut_graph(np.concatenate(fields), *ends)
    parts = np.split(ones, np.cumsum([len(place) for place in places])[:-1])
    for tile, place, part in zip(group.tiles, places, parts, strict=True):
        answer = np.zeros((1, *tile.window.shape), np.uint8)
        answer[0, place // width - tile.window.top, place % width - tile.window.left] = part
        answers[group.plane].write(tile, answer)
