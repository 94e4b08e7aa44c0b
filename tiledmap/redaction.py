"""Keeping credentials out of what is printed or stored, in every form of address GDAL takes."""

import re
from collections.abc import Iterable
from urllib.parse import unquote

_USER_INFO = re.compile(r"(?<=://)[^/\s]*@|(?<=:/)(/?)[^/\s:@]+:[^\s@]*@")
# A value may hold spaces, as a header's does, for as long as more fields follow.
_FIELDS = r"[^\s'\"}]*(?:(?: [^\s'\"}&]+){0,2} [^\s'\"}&]*&[^\s'\"}]*)*"
_CURL_OPTIONS = re.compile(rf"(/vsi(?:curl\w*|cached))\?({_FIELDS}(?:(?<=Bearer|=Basic) \S+)?)")
_S3_KEY = r"(?P<kept>(?:s3://|/vsis3/)\S*)"  # in which ? is a letter
_QUERY_OF_URL = r"(?P<url>(?:://|/vsi)[^\s?]*)\?[^\s'\"}]*"
# libtiff names a file without its host, and a name with a space in it reads as two words.
_QUERY_OF_NAME = r"\?[\w.%-]+=[^\s'\"}]*|(?P<extension>\.\w+)\?[^\s'\"}]+"
_QUERY = re.compile(f"{_S3_KEY}|{_QUERY_OF_URL}|{_QUERY_OF_NAME}")
_VALUE = r"(?:'[^']*'|\"[^\"]*\"|\S+)"
_SETTINGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(\b\w*(?:password|passwd|pwd|api_?key|token|secret)=){_VALUE}",
        r"((?:/vsicrypt/|(?<=\S),)key(?:_b64)?=)[^,]+",
        r"(<(?:UserPwd|Cookie)>)[^<]+",
        r"(\bgeor(?:aster)?:[^/,\s]+[/,])[^@,\s]+",
    )
]


def redact(text: object) -> str:
    """Drop what may be a credential: the user and query of every URL, and passwords and keys."""
    plain = _USER_INFO.sub(r"\1", _CURL_OPTIONS.sub(_named_file, str(text)))
    plain = _QUERY.sub(lambda found: "".join(filter(None, found.groups())), plain)
    for setting in _SETTINGS:
        plain = setting.sub(r"\1***", plain)
    return plain


def _named_file(options: re.Match[str]) -> str:
    """Of `/vsicurl?cookie=...&url=...`, only the file is kept."""
    found = re.search(r"(?:^|&)(?:url|file)=([^&]*)", options[2])
    return f"{options[1]}/{redact(unquote(found[1])).partition('?')[0]}" if found else options[1]


def without_tails(text: str, addresses: Iterable[str]) -> str:
    """libtiff calls a file by what follows its last slash, which may be the end of a signature."""
    for address in addresses:
        if redact(address) != address and "?" in address:
            tail = address.rpartition("/")[2]
            text = re.sub(rf"(?<!/){re.escape(tail)}", lambda _: "the file", text)
    return redact(text)
