"""Names and text, written so that they read back the same and are safe on a terminal."""

import re

_ESCAPES = {'"': '\\"', "\\": "\\\\", "\n": "\\n", "\t": "\\t", "\r": "\\r"}


def write_name(name: str) -> str:
    if re.fullmatch(r"[^\W\d]\w*", name):
        return name
    return f"`{name}`" if name and name.isprintable() and "`" not in name else quote(name)


def quote(text: str) -> str:
    return f'"{"".join(map(_escape, text))}"'


def _escape(char: str) -> str:
    if char in _ESCAPES or char.isprintable():
        return _ESCAPES.get(char, char)
    return f"\\u{ord(char):04x}" if ord(char) <= 0xFFFF else f"\\U{ord(char):08x}"
