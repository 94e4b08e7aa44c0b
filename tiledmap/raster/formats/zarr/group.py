"""The group around a zarr array: its attributes, and its other arrays by name."""

from __future__ import annotations

import html
import re
from contextlib import suppress
from typing import Any

import zarr

from ...metadata.cf import Attributes
from ...storage.locations import filesystem, is_url
from ...storage.objects import names_in, storage_failures
from ...storage.retries import PASSING_STATUSES

_GDAL_SIDE_FILE = "pam.aux.xml"
_NO_MEMBERS = ("zarr.json", _GDAL_SIDE_FILE)


def referred_to(attributes: Attributes, *keys: str) -> list[str]:
    """The names of other variables in these attributes."""
    return [word.rstrip(":") for key in keys for word in str(attributes.get(key, "")).split()]


class Group:
    """`node` is None for an array that stands alone.

    zarr's own listing stops at the first member that it cannot read, and warns of stray files.
    Here a member that is broken matters only to whoever asks for it.
    """

    def __init__(self, location: str, node: Any) -> None:
        self.location, self.node = location, node
        self._is_on_web = is_url(location) and not location.startswith("s3://")
        self.attributes: dict[str, Any] = {} if node is None else dict(node.attrs)
        self.members: dict[str, Any] = {}  # None for one that cannot be read
        self._listed = [] if node is None else self._list()
        for name in self._listed:
            try:
                self.array(name)
            except Exception as error:  # it comes up again if the member is needed
                if is_url(location) and isinstance(error, storage_failures()):
                    raise
                self.members[name] = None

    def _list(self) -> list[str]:
        if consolidated := self.node.metadata.consolidated_metadata:
            return sorted(consolidated.metadata)
        if self._is_on_web:
            try:
                return names_in(self.location)
            except Exception as error:  # a web server need not list its files
                if getattr(error, "status", None) in PASSING_STATUSES:
                    raise
                return []
        with suppress(PermissionError):
            return names_in(self.location)
        return []

    def array(self, name: str | None) -> Any:
        """The array of this name, or None if there is none."""
        if self.node is None or not name or name[0] == "." or "/" in name or name in _NO_MEMBERS:
            return None
        if self.members.get(name) is None and (name in self._listed or not self._listed):
            try:
                self.members[name] = self.node[name]
            except KeyError as error:
                if error.args != (name,):  # a field that the member's metadata lacks
                    raise ValueError(f"its array {name} declares no {error}") from None
        member = self.members.get(name)
        return member if isinstance(member, zarr.Array) else None

    def rasters(self) -> dict[str, Any]:
        """Coordinates and their bounds may have two axes too, but only describe other arrays."""
        arrays = {name: x for name in list(self.members) if (x := self.array(name)) is not None}
        holders = [self.attributes, *(array.attrs for array in arrays.values())]
        describing = {name for x in holders for name in referred_to(x, "coordinates", "bounds")}
        images = {name: x for name, x in arrays.items() if x.ndim in (2, 3)}
        return {name: x for name, x in images.items() if name not in describing}

    def side_attributes(self, name: str) -> dict[str, str]:
        """GDAL keeps the CRS of an array with several bands in a file of its own."""
        if self.node is None or self._is_on_web:
            return {}
        storage, path = filesystem(f"{self.location}/{_GDAL_SIDE_FILE}")
        with suppress(FileNotFoundError, PermissionError):
            text = storage.cat_file(path).decode(errors="replace")
            entry = (
                rf'<Array name="[^"]*/{re.escape(html.escape(name))}[ "][^>]*>\s*<SRS[^>]*>([^<]+)'
            )
            if found := re.search(entry, text):
                return {"crs_wkt": html.unescape(found[1])}
        return {}
