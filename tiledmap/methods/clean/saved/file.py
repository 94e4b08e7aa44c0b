"""The file of `--save-model`: a zip of one JSON document and the .npy arrays that it refers to.

In the document, a value that JSON lacks is an object whose `type` says what it is: a tuple, a
mapping, an array, a NumPy scalar, a number that is not finite, or one of the `RECORDS`. Reading
builds nothing else, and a digest of all the members shows any damage.
"""

from __future__ import annotations

import hashlib
import io
import json
import math
import zipfile
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np

from ....errors import InputError, UsageError, root_cause
from ....raster.storage.locations import filesystem, normalised
from ....raster.storage.objects import failure_to_read, signature, storage_failures
from ....version import __version__
from .. import Clean
from .checks import check_model
from .model import Model
from .records import FORMAT, NAMES

FORMAT_VERSION = 1
_DOCUMENT, _DIGEST = "tiledmap-model.json", "sha256"
_SLACK = 16e6  # bytes by which its members may exceed a file, which is saved without compression


def encode_model(model: Model) -> bytes:
    """Equal models give equal bytes, as the members carry no time."""
    arrays: dict[str, np.ndarray] = {}
    document = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "model": _encoded(model, arrays),
    }
    members = {_DOCUMENT: json.dumps(document, allow_nan=False).encode()}
    for name, array in arrays.items():
        np.save(stored := io.BytesIO(), array, allow_pickle=False)
        members[name] = stored.getvalue()
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, member in (members | {_DIGEST: _digest(members)}).items():
            archive.writestr(zipfile.ZipInfo(name), member)
    return content.getvalue()


def _digest(members: dict[str, bytes]) -> bytes:
    """Of their contents, in the order of their names."""
    return hashlib.sha256(b"".join(members[x] for x in sorted(members))).hexdigest().encode()


def _encoded(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[name := f"{len(arrays)}.npy"] = value
        return {"type": "array", "value": name}
    if isinstance(value, np.number | np.bool_):  # its type decides how sums with it are rounded
        return {"type": "scalar", "value": [value.dtype.name, _encoded(value.item(), arrays)]}
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [_encoded(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"type": "tuple", "value": _encoded(list(value), arrays)}
    if isinstance(value, dict):
        return {"type": "mapping", "value": _encoded(list(map(list, value.items())), arrays)}
    if type(value) not in NAMES:
        raise UsageError(f"a model cannot hold the step {type(value).__name__}; drop --save-model")
    name = NAMES[type(value)]
    fields = FORMAT[name].fields.items()
    parts = {stored: _encoded(getattr(value, own), arrays) for stored, (own, _) in fields}
    return {"type": name, "value": parts}


def _decoded(stored: Any, read_array: Callable[[str], np.ndarray]) -> Any:
    if isinstance(stored, list):
        return [_decoded(item, read_array) for item in stored]
    if not isinstance(stored, dict):
        return stored
    kind, value = stored["type"], stored["value"]
    if record := FORMAT.get(kind):
        return record.kind(
            **{record.fields[k][0]: _decoded(x, read_array) for k, x in value.items()}
        )
    builders: dict[str, Callable[[Any], Any]] = {
        "array": read_array,
        "scalar": lambda pair: _numeric(np.array(pair[1], pair[0]))[()],
        "float": float,
        "tuple": tuple,
        "mapping": dict,
    }
    return builders[kind](_decoded(value, read_array))


def _numeric(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "biuf":
        raise ValueError(f"an array of {array.dtype}")
    return array


def load_model(location: str) -> Model:
    """A process reads a file once, for as long as that stays the same."""
    place = normalised(location)
    stamp, _ = signature([place])
    return _remembered(place, stamp) if stamp else _read(place)


@lru_cache(4)
def _remembered(location: str, stamp: str) -> Model:
    return _read(location)


def _read(location: str) -> Model:
    storage, path = filesystem(location)
    try:
        file = storage.open(path, "rb")
    except (FileNotFoundError, IsADirectoryError):
        raise UsageError(f"there is no file {location}; make one with --save-model") from None
    except storage_failures() as error:
        raise failure_to_read(location, (), error, "check that it may be read") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            return _model_in(_members(archive, file.seek(0, 2)), location)
    except _Newer:
        raise
    except Exception as error:  # zip, JSON and NumPy each have exceptions of their own
        cause = "it lacks a part" if isinstance(error, KeyError) else root_cause(error)
        reason = InputError(f"not a model, or a damaged one: {cause}")
        raise failure_to_read(location, (), reason, "make one with --save-model") from None


class _Newer(InputError):
    """The file may be sound, but this release cannot tell."""


def _members(archive: zipfile.ZipFile, size: int) -> dict[str, bytes]:
    """Each is read only as far as it declares, so that a small file cannot fill the memory."""
    entries, plain = archive.infolist(), (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    archive.getinfo(_DOCUMENT)
    if sum(x.file_size for x in entries) > size + _SLACK:
        raise ValueError("it unpacks to far more than its size")
    if any(x.compress_type not in plain for x in entries):
        raise ValueError("it was packed again in another way")
    return {x.filename: archive.open(x).read(x.file_size) for x in entries}


def _model_in(members: dict[str, bytes], location: str) -> Model:
    document = json.loads(members[_DOCUMENT])
    if document["format_version"] > FORMAT_VERSION:
        raise _Newer(
            f"the model {location} has format {document['format_version']}, and this release reads "
            f"up to {FORMAT_VERSION}; upgrade tiledmap, or save the model again"
        )
    if members.pop(_DIGEST) != _digest(members):
        raise ValueError("it was changed after it was saved")

    @cache
    def read_array(name: str) -> np.ndarray:
        return _numeric(np.lib.format.read_array(io.BytesIO(members[name]), allow_pickle=False))

    model: Model = _decoded(document["model"], read_array)
    check_model(model)
    model.as_options(Clean())  # refuses values that no option takes
    return model
