"""Paths and URLs: what kind they are, what they wrap, and the filesystem that holds them."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from functools import lru_cache
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

from ...errors import UsageError
from ...redaction import redact
from .retries import retrying_middleware

_SUBDATASET = re.compile(
    r"(netcdf|hdf\d\w*|zarr|gpkg|gtiff_\w+|nitf_\w+|sentinel\d_\w+|derived_subdataset|radarsat_\w+"
    r"|dimap|pdf|bag|wmts|stacit|stacta|gti|rasterlite):",
    re.IGNORECASE,
)
_ARCHIVE = r"/vsi(?:zip|tar|gzip|7z|rar|sparse)"
# Each has three groups: what comes before the name of another file, that name, and the rest.
_WRAPPERS = (
    rf"({_ARCHIVE}/\{{)((?:[^{{}}]|\{{(?:[^{{}}]|\{{[^{{}}]*\}})*\}})*)(\}}.*)",
    rf"({_ARCHIVE})(/vsi\w+/.*)()",
    rf"({_ARCHIVE}/|/vsisubfile/[\d_]+,|/vsicrypt/.*?file=)(.+)()",
    r"(/vsicached\?(?:.*&)?file=)([^&]+)(.*)",
    r"(/vsicurl(?:_streaming)?/)(\w+://.+)()",
    r"(vrt://)([^?]+)(.*)",
    r"((?:zip|tar|gzip)(?:\+file)?://|(?:zip|tar|gzip)\+)(.+?)(![^!]*|)",
    r'(\w\w+:[^"]*")([^"]+)(".*)',
)


class Wrapped(NamedTuple):
    """One of GDAL's names for a part of a file, such as a subdataset or a member of an archive."""

    before: str
    inner: str
    after: str


def is_url(location: str) -> bool:
    return re.match(r"[A-Za-z][A-Za-z\d+.-]+://", location) is not None


def is_web(location: str) -> bool:
    return re.match(r"(?i)(/vsicurl\w*/)?(https?|ftp)://|/vsicurl\w*\?", location) is not None


def unwrapped(location: str) -> Wrapped | None:
    if os.path.lexists(location):
        return None
    for pattern in _WRAPPERS:
        if found := re.fullmatch(pattern, location, re.DOTALL):
            return Wrapped(*found.groups())
    if is_url(location) or not re.match(r"\w\w+:", location):
        return None
    # Each driver has its own order of fields, so without quotes the file is the one that exists.
    colons = [at for at, letter in enumerate(location + ":") if letter == ":"]
    fields = [
        Wrapped(location[: start + 1], location[start + 1 : end], location[end:])
        for start, end in combinations(colons, 2)
    ]
    files = [x for x in fields if re.fullmatch(r"(/vsi|\w+://).*\.\w+", x.inner)]
    files += [x for x in fields if x.inner.strip("/") and os.path.exists(x.inner)]
    return max(files, key=lambda x: len(x.inner), default=None)


def innermost(location: str) -> str:
    """The file or URL that holds the bytes of a location."""
    if (parts := unwrapped(location)) is None:
        return location
    inner = innermost(parts.inner)
    return next((str(x) for x in Path(inner).parents if os.path.isfile(x)), inner)


def normalised(location: str | os.PathLike[str]) -> str:
    """One spelling for each place. Local paths become absolute, as workers have other folders."""
    if not isinstance(location, str | os.PathLike):
        raise UsageError(
            f"expected a path or URL, not {type(location).__name__}; for arrays use restore_array"
        )
    text = os.fspath(location)
    if text.startswith("file://"):
        text = unquote(re.sub(r"^file://[^/]*", "", text))
    if text.startswith("/vsis3/"):
        text = "s3://" + text.removeprefix("/vsis3/")
    return _anchored(text)


def _anchored(text: str) -> str:
    if parts := unwrapped(text):
        inner = _anchored(parts.inner)
        takes_quotes = re.fullmatch(r"(?i)(netcdf|hdf5|zarr|gpkg):", parts.before)
        if takes_quotes and ":" in inner:
            inner = f'"{inner}"'
        return parts.before + inner + parts.after
    if is_web(text):  # curl takes no spaces, and a query must read as one word to be redacted
        address, mark, query = text.rstrip("/").partition("?")
        return address.replace(" ", "%20") + mark + re.sub(r"""[\s'"]""", _escaped, query)
    if is_url(text) or text.startswith("/vsi"):
        return text.rstrip("/")
    if _SUBDATASET.match(text) and not os.path.exists(text):
        return text
    # After a link, ".." leads to the parent of its target, which abspath does not know.
    head, step, tail = os.path.expanduser(text).rpartition("/../")
    resolved = os.path.join(os.path.realpath(head + step), tail) if head else step + tail
    return os.path.abspath(resolved)


def _escaped(letter: re.Match[str]) -> str:
    return quote(letter[0])


def last_name(location: str) -> str:
    """In a web address, ? and # end the name; in a path or an object's key they are letters."""
    if is_web(location) or re.search(r"^/vsi(?!s3/|mem/).*[?=]|\w:.*/vsicurl", location):
        location = re.split(r"[?#]", redact(location))[0]
    return os.path.basename(location)


def parent_of(location: str) -> str:
    return location.rpartition("/")[0] if is_url(location) else os.path.dirname(location)


def extension(location: str) -> str:
    return os.path.splitext(last_name(location))[1].lower()


def filesystem(location: str) -> tuple[Any, str]:
    """The fsspec filesystem of a location, and the location's path in it."""
    import fsspec

    if not is_url(location):
        return fsspec.filesystem("file", auto_mkdir=True), location
    if re.match(r"s3://([^/]*:.*|[^/]*)@", location):
        raise UsageError(
            f"{location} holds credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY instead"
        )
    try:
        if re.match("https?://", location):
            client = {"middlewares": (retrying_middleware,)}
            return fsspec.filesystem(
                "http", use_listings_cache=False, client_kwargs=client
            ), location
        if not location.startswith("s3://"):
            return fsspec.core.url_to_fs(location, use_listings_cache=False)
        # url_to_fs would take a key with "::" in it for a chain of URLs.
        path = location.removeprefix("s3://")
        is_unsigned = lacks_s3_keys() or (
            _is_on("AWS_NO_SIGN_REQUEST", "NO")
            and _rejects_keys(path.partition("/")[0], _aws_variables())
        )
        return _s3(anon=is_unsigned), path
    except (ImportError, ValueError):
        raise UsageError(
            f"cannot reach {location}: use a folder, or s3:// after installing tiledmap[s3]"
        ) from None


def _s3(*, anon: bool) -> Any:
    import fsspec

    pays = os.environ.get("AWS_REQUEST_PAYER", "").lower() == "requester"  # as GDAL is told it
    options = {"endpoint_url": s3_endpoint(), "anon": anon, "requester_pays": pays}
    given = {name: value for name, value in options.items() if value}  # the rest is fsspec's choice
    # With more concurrency, s3fs asks for the size of every object before it reads that.
    return fsspec.filesystem("s3", use_listings_cache=False, max_concurrency=1, **given)


def s3_endpoint(*, ask_profile: bool = True) -> str | None:
    """The address of a store other than Amazon's, as the AWS tools or GDAL are told it."""
    if url := os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"):
        return url
    if host := os.environ.get("AWS_S3_ENDPOINT"):
        scheme = "https" if _is_on("AWS_HTTPS", "YES") else "http"
        return host if is_url(host) else f"{scheme}://{host}"
    return _profile_endpoint(_aws_variables()) if ask_profile else None


def lacks_s3_keys() -> bool:
    """Requests then go unsigned, which is all that a public bucket needs."""
    from fsspec.config import conf

    if os.environ.get("AWS_ACCESS_KEY_ID") or conf.get("s3", {}).keys() & {"key", "profile"}:
        return False
    return _finds_no_keys(_aws_variables())


@lru_cache
def _rejects_keys(bucket: str, variables: object) -> bool:
    """Good keys are used in spite of AWS_NO_SIGN_REQUEST, as the output may need them."""
    try:
        _s3(anon=False).call_s3("list_objects_v2", Bucket=bucket, MaxKeys=1)
    except OSError as error:
        return bool(re.search("InvalidAccessKeyId|Token|Signature", str(error.__cause__)))
    return False


def _is_on(variable: str, default: str) -> bool:
    return os.environ.get(variable, default).upper() not in ("NO", "FALSE", "OFF", "0")


def _aws_variables() -> tuple[tuple[str, str], ...]:
    """Looking for keys can take seconds, so the answer is kept while these stay the same."""
    return tuple((name, os.environ[name]) for name in os.environ if name[:4] in ("AWS_", "HOME"))


@lru_cache(maxsize=1)
def _finds_no_keys(variables: object) -> bool:
    with suppress(Exception):  # a broken profile is reported by the request that needs it
        from botocore.session import Session

        return Session().get_credentials() is None
    return False


@lru_cache(maxsize=1)
def _profile_endpoint(variables: object) -> str | None:
    with suppress(Exception):  # as above
        from botocore.configprovider import ConfiguredEndpointProvider
        from botocore.session import Session

        session = Session()
        profile = session.get_scoped_config()
        return ConfiguredEndpointProvider(session.full_config, profile, "s3").provide()
    return None


def size_text(count: float) -> str:
    for unit, step in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= step:
            return f"{count / step:.3g} {unit}"
    return f"{count / 1e3:.3g} kB"
