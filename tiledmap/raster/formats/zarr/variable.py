"""One array of a zarr store, described from its attributes and the arrays around it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ....errors import InputError
from ....geometry import Window
from ...info import Georeferencing, RasterInfo
from ...metadata import cf, cf_labels, cf_place
from ...metadata.axes import Axis, raster_order
from ...source import plain_info
from .details import DETAILS, band_places, has_same_encoding, load_details, merged, stored_transform
from .group import Group, referred_to

DATA, MASK, MAPPING = "band_data", "mask", "spatial_ref"
_NAME_THE_AXES = (
    'name them in its attribute _ARRAY_DIMENSIONS (dimension_names in zarr 3), as in ["y", "x", '
    '"band"]'
)
_LISTED = 8  # names in a note


def dimensions(array: Any) -> list[str | None]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    if not isinstance(names, list | tuple) or len(names) != array.ndim:
        return [None] * array.ndim
    return [name if isinstance(name, str) else None for name in names]


class Stack:
    """An array read as (band, y, x), however its axes are stored."""

    def __init__(self, array: Any, order: list[int]) -> None:
        self.array, self.order = array, order
        self.shape = (1, *(array.shape[at] for at in order))[-3:]

    def read(self, window: Window, band: int | None = None) -> np.ndarray:
        index = [slice(None)] * self.array.ndim
        if band is not None and self.shape[0] > 1:
            index[self.order[0]] = slice(band, band + 1)
        index[self.order[-2]] = slice(window.top, window.bottom)
        index[self.order[-1]] = slice(window.left, window.right)
        pixels: np.ndarray = self.array[tuple(index)]
        return pixels.transpose(self.order).reshape(-1, *window.shape)


class Variable:
    """Finds the `info`, the `mask`, and `notes` on what an output will lack."""

    def __init__(self, location: str, array: Any, group: Group) -> None:
        self.location, self.group = location, group
        self.attributes = dict(array.attrs)
        self.notes: list[str] = []
        self.name = array.basename or location[len(group.location) + 1 :]
        self.used = {self.name}
        names = dimensions(array)
        axes = [
            Axis(length, name, getattr(self.group.array(name), "attrs", {}))
            for length, name in zip(array.shape, names, strict=True)
        ]
        self.pixels = Stack(array, raster_order(axes, location, _NAME_THE_AXES))
        self.names = (None, *(names[at] for at in self.pixels.order))[-3:]
        self.mask: Stack | None = None
        self.info = self._describe(plain_info(self.pixels.shape, array.dtype, location))
        self._note_left_out()

    def _describe(self, plain: RasterInfo) -> RasterInfo:
        info = cf.decode(plain, self.attributes, self._fills())
        info = _with_names(replace(info, axis=self._band_axis()), self.attributes)
        stored, outdated = None, {*cf_place.PLACE_KEYS, "coordinates"}
        if DETAILS in self.attributes:
            stored = load_details(self.attributes[DETAILS], self.location)
            outdated |= set(() if has_same_encoding(info, stored) else cf.ENCODING_KEYS)
            info = self._with_details(info, stored)
        if info.axis in _plain_axes(len(info.bands)):
            info = replace(info, axis=None)
        info = replace(info, place=self._place(stored))
        tags, shared = (
            {key: value for key, value in old.items() if key not in outdated}
            for old in (info.tags.get("", {}), self.group.attributes)
        )
        info = replace(info, tags=info.tags | {"": tags})
        owned = {"group": shared, "variable": cf_labels.carried(self.attributes)}
        info = _with_band_tags(_with_listed_bands(info, owned))
        owned |= {"y": self._meaning(1), "x": self._meaning(2)}
        return cf_labels.with_attributes(info, owned)

    def _meaning(self, axis: int) -> dict[str, Any]:
        """Without a CRS, only this tells that the y and x coordinates are degrees, say."""
        attributes = getattr(self.group.array(self.names[axis]), "attrs", {})
        wanted = "units", "standard_name", "long_name"
        return {key: attributes[key] for key in wanted if key in attributes}

    def _fills(self) -> list[float]:
        """The array's `fill_value`, if it marks missing data.

        For GDAL it always does. For xarray it does in format 2, and never in format 3, where
        every array must have one. So a 0, which may only be the default, is in doubt.
        """
        array = self.pixels.array
        fills = cf.numbers(array.metadata.fill_value)
        if array.metadata.zarr_format == 2 and any(self.names):
            return fills
        if "_FillValue" in self.attributes:
            return []
        has_gdal_crs = "_CRS" in self.attributes and "grid_mapping" not in self.attributes
        is_from_gdal = self.names[1:] == ("Y", "X") or has_gdal_crs
        if fills != [0] or (is_from_gdal and array.metadata.zarr_format == 3):
            return fills
        if not {"missing_value", "nodata", DETAILS} & set(self.attributes):
            self.notes.append(
                "The store's fill_value of 0 is zarr's default, so it marks nothing as missing; "
                "--nodata 0 does."
            )
        return []

    def _band_axis(self) -> dict[str, Any]:
        """Coordinates of the whole array, such as the time of one scene, go with every band."""
        name, count = self.names[0], self.pixels.shape[0]
        attached = referred_to(self.attributes, "coordinates")
        attached += referred_to(self.group.attributes, "coordinates")
        mappings = {MAPPING, *referred_to(self.attributes, "grid_mapping")}
        readable = [key for key, member in self.group.members.items() if member is not None]
        coordinates = {}
        for key in dict.fromkeys([name or "", *attached, *readable]):
            array = self.group.array(key)
            if array is None or key in mappings or cf_place.names_crs(array.attrs):
                continue
            is_along = name and (key == name or dimensions(array) == [name])
            if (is_along and array.shape == (count,)) or (key in attached and not array.ndim):
                values = np.broadcast_to(array[...], count)
                if entry := cf_labels.coordinate(values, array.attrs):
                    coordinates[key] = entry
                    self.used.add(key)
        return {"name": name or "band", "coordinates": coordinates}

    def _with_details(self, found: RasterInfo, stored: RasterInfo) -> RasterInfo:
        # A program that knew CF would have named the axes, so here the attribute is all there is.
        is_bare = not any(self.names) and self.attributes.keys() == {DETAILS}
        layouts = {(x.bounds, x.dtype, len(x.bands)) for x in (found, stored)}
        if is_bare and found.nodata is None and len(layouts) == 1:
            found = stored
        places = band_places(stored, found)
        names = [band.description for band in stored.bands]
        if places is not None and self.attributes.get("long_name") == names:
            # xarray leaves this list as it was when it picks or sorts bands.
            found = _with_names(found, self.attributes | {"long_name": [names[x] for x in places]})
        if places is None:
            self.notes.append(
                f"The bands are not those that the {DETAILS} attribute describes, so their "
                "colours, tags and separate scales are not kept."
            )
        self.mask = self._mask() if stored.masks else None
        masks = self.mask.shape[0] if self.mask else 0
        info = replace(merged(found, stored, places), masks=masks)
        # An alpha band alone is an image like any other.
        return info if info.data_bands else replace(info, bands=found.bands)

    def _mask(self) -> Stack | None:
        array = self.group.array(MASK)
        if array is None:
            self.notes.append(f"The store has lost its variable {MASK}, so nothing is masked.")
            return None
        self.used.add(MASK)
        names, wanted = dimensions(array), self.names[-array.ndim :]
        is_named = all(wanted) and set(names) == set(wanted)
        mask = Stack(array, [*(map(names.index, wanted) if is_named else range(array.ndim))])
        fitting = self.pixels.shape, (1, *self.pixels.shape[1:])
        if array.ndim not in (2, 3) or mask.shape not in fitting:
            raise InputError(
                f"the variable {MASK} of {self.location} has another shape than its pixels; "
                "crop both alike, or remove it"
            )
        return mask

    def _place(self, stored: RasterInfo | None) -> Georeferencing:
        holders = [self._grid_mapping(), self.attributes, self.group.attributes]
        old = stored.place if stored else Georeferencing()
        crs = cf_place.declared_crs(holders) or old.crs
        crs = crs or cf_place.declared_crs([self.group.side_attributes(self.name)])
        if not crs and any(map(cf_place.names_crs, holders)):
            self.notes.append("The store's CRS cannot be understood, so the output has none.")
        declared = cf_place.declared_transform(holders) or stored_transform(old)
        ys, xs = self._centres(1), self._centres(2)
        try:
            transform = cf_place.grid_transform(ys, xs, declared)
        except cf_place.NoGrid as reason:
            self.notes.append(f"The output has no georeferencing or coordinates, as {reason}.")
            return Georeferencing()
        is_resized = stored is not None and stored.bounds.shape != self.pixels.shape[1:]
        if is_resized and old and ys is None and xs is None:
            self.notes.append(
                "The array was cut after it was written and has no coordinates to tell where, so "
                "the output has no georeferencing."
            )
            return Georeferencing()
        if not is_resized and transform == stored_transform(old):
            return replace(old, crs=crs, transform=transform)
        if old.gcps or old.rpcs:
            self.notes.append("The GCPs and RPCs are those of another grid, and are not kept.")
        return Georeferencing(crs, transform)

    def _grid_mapping(self) -> dict[str, Any]:
        names = [*referred_to(self.attributes, "grid_mapping"), MAPPING]
        for name in (*names, *referred_to(self.attributes, "coordinates"), "crs"):
            array = self.group.array(name)
            if array is not None and (name in names or cf_place.names_crs(array.attrs)):
                self.used.add(name)
                return dict(array.attrs)
        return {}

    def _centres(self, axis: int) -> np.ndarray | None:
        name = self.names[axis] or ""
        array = self.group.array(name)
        if array is None or array.shape != (self.pixels.shape[axis],):
            return None
        if array.dtype.kind not in "iuf":
            return None
        self.used.add(name)
        centres: np.ndarray = array[:]
        if str(array.attrs.get("units")).lower() in ("km", "rad", "radian", "radians"):
            self.notes.append(
                f"The {name} coordinates are in {array.attrs['units']}, and the transform takes "
                "them as they are; check that the CRS has that unit."
            )
        if not {"scale_factor", "add_offset"} & set(array.attrs):
            return centres
        band = cf.decode(plain_info((1, 1, 1), array.dtype, name), array.attrs).bands[0]
        with np.errstate(over="ignore"):
            return centres.astype(float) * band.scale + band.offset

    def _note_left_out(self) -> None:
        if others := sorted(self.group.members.keys() - self.used):
            more = f" and {len(others) - _LISTED} more" * (len(others) > _LISTED)
            listed = ", ".join(map(cf_labels.as_text, others[:_LISTED]))
            self.notes.append(f"The output leaves out the store's other variables: {listed}{more}.")


def _plain_axes(count: int) -> list[dict[str, Any]]:
    """Bands that are numbered from 1, or not at all, are those of any raster."""
    numbered = cf_labels.coordinate(np.arange(1, count + 1), {})
    return [{"name": "band", "coordinates": x} for x in ({}, {"band": numbered})]


def _with_names(info: RasterInfo, attributes: cf.Attributes) -> RasterInfo:
    count = len(info.bands)

    def for_each_band(value: Any) -> list[str]:
        values = value if isinstance(value, list) else [value] * count
        is_text = len(values) == count and all(isinstance(x, str | None) for x in values)
        return [cf_labels.as_text(x or "") for x in values] if is_text else [""] * count

    names = for_each_band(attributes.get("long_name"))
    index = info.axis["coordinates"].get(info.axis["name"]) if info.axis else None
    if index and index["dtype"] == "str" and not isinstance(attributes.get("long_name"), list):
        names = index["values"]
    units = for_each_band(attributes.get("units"))
    bands = zip(info.bands, names, units, strict=True)
    return replace(info, bands=tuple(replace(x, description=y, unit=z) for x, y, z in bands))


def _with_listed_bands(info: RasterInfo, owned: dict[str, dict[str, Any]]) -> RasterInfo:
    """Lists with an entry for each band move from `owned` to the axis, where they follow it."""
    axis: dict[str, Any] = info.axis or {"name": "band", "coordinates": {}}
    coordinates = dict(axis["coordinates"])
    for owner, attributes in owned.items():
        for key, values in list(attributes.items()):
            if key in coordinates or not cf_labels.lists_bands(key, values, len(info.bands)):
                continue
            if entry := cf_labels.coordinate(np.array(attributes.pop(key)), {}):
                coordinates[key] = entry | {"attribute_of": owner}
    return replace(info, axis=axis | {"coordinates": coordinates}) if coordinates else info


def _with_band_tags(info: RasterInfo) -> RasterInfo:
    """Formats without coordinates keep a band's date or wavelength among its tags."""
    tags = [dict(band.tags) for band in info.bands]
    for name, entry in (info.axis["coordinates"] if info.axis else {}).items():
        for own, more in zip(tags, cf_labels.coordinate_tags(name, entry), strict=True):
            own.update(more)
    bands = zip(info.bands, tags, strict=True)
    return replace(info, bands=tuple(replace(band, tags=own) for band, own in bands))
