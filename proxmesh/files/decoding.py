"""Bytes to text: Unicode if chardet finds it, and otherwise Windows-1252 or the code page that the user named."""

import codecs
import re
from contextlib import suppress
from pathlib import Path

from proxmesh.errors import InputError
from proxmesh.files.wording import quoted, warn

UNREADABLE = "\ufffd"
"""Stands for a byte that Windows-1252 lacks. It does no harm in a comment, so whoever uses the text must check."""
SAVE_AS_UTF8 = "is neither UTF-8 nor Windows-1252; save the file as UTF-8"
NAME_THE_ENCODING = 'name a table\'s code page in [model], as in encoding = "cp1251"'

_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
_WESTERN = "cp1252"
_NAME_NOT_IN_ASCII = re.compile(r"\w{0,30}[^\0-\x7f][^\t\r\n,;|\"]*")
_WINDOWS_NAMES = {"shift_jis": "cp932", "gb2312": "gb18030", "gbk": "gb18030", "euc_kr": "cp949", "big5": "cp950"}
"""What Windows really writes under these names."""


def checked_encoding(given: object) -> str:
    """Python's name for the encoding that a user gave."""
    with suppress(LookupError, ValueError):
        if isinstance(given, str) and "a".encode(given.strip()):
            name = codecs.lookup(given.strip()).name
            return _WINDOWS_NAMES.get(name, name)
    raise InputError(f'encoding must name a code page, such as "cp1251", "gbk" or "shift_jis", not {given!r}')


def decode(path: Path, data: bytes, named: str | None) -> str:
    """One key serves all of a model's files, so a file in Unicode is read as such whatever is `named`."""
    import chardet  # It takes over 30 MiB, which a program that reads no file is spared.

    choices = (*_UNICODE, _WESTERN)
    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=choices, compat_names=False)["encoding"]
    encoding = found if found in _UNICODE else named or found
    if encoding is None:
        raise InputError(
            f"{path} is not a text file in Unicode or Windows-1252; save it as UTF-8, or {NAME_THE_ENCODING}"
        )
    assumed = encoding == _WESTERN and not named
    try:
        text = data.decode(encoding, "replace" if assumed else "strict")
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{path}, line {line} is not in the encoding {encoding}, or is cut short; save the file as UTF-8"
        ) from None
    if assumed and (name := _NAME_NOT_IN_ASCII.search(text)):
        warn(
            f"{path} is not UTF-8 and was read as Windows-1252, which gives {quoted(name[0])}; if that is wrong, "
            f"save it as UTF-8, or {NAME_THE_ENCODING}"
        )
    return text
