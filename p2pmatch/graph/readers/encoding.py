"""Finding the encoding of a text file. A guess is either announced or refused, never silent."""

import codecs
import re
from collections.abc import Iterator
from typing import IO

from p2pmatch.graph.readers.options import is_encoding
from p2pmatch.graph.readers.report import Report, quote

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DECLARATION = re.compile(rb"""<\?xml[^>]*encoding=["']([\w.-]+)""")
_BINARY = re.compile(rb"PK\x03\x04|PAR1|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|\xd0\xcf\x11\xe0|%PDF")
# Western words have an accent here and there. Other scripts fill whole words with high bytes,
# or use bytes to which Windows-1252 gives no common meaning.
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{4,}")
_NOT_WESTERN = re.compile(rb"[\x81\x83\x8d\x8f\x90\x9d]")
_BLOCK = 1 << 18
_SAMPLE_WORDS = 2_000


def find_encoding(stream: IO[bytes], stated: str | None, report: Report, flag: bool = True) -> str:
    """An encoding in which the whole stream decodes. A byte-order mark outranks the option.

    Without `flag`, the file is not one to which `--encoding` applies.
    """
    fix = "pass --encoding" if flag else "save it as UTF-8"
    head = stream.read(4096)
    if _BINARY.match(head):
        advice = "; unpack it, or name its format with --data-format" if flag else ""
        raise report.error(f"this is not text{advice}")
    known = _marked(head) or stated or _declared(head)
    encoding = known or "utf-8"
    fault = _first_fault(stream, encoding)
    if fault is None:
        return "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding
    line, word = fault
    if known:
        raise report.error(f"{_shown(word)} is not valid {known}; mend it or {fix}", line)
    sample = _high_words(stream)
    if _is_western(sample) and _first_fault(stream, "cp1252") is None:
        reading = quote(word.decode("cp1252"))
        report.warn(f"not UTF-8, so read as Windows-1252: {reading}; if wrong, {fix}", line)
        return "cp1252"
    raise report.error(f"{_shown(word)} is not UTF-8; {_advice(sample) if flag else fix}", line)


def _marked(head: bytes) -> str | None:
    if head.startswith(codecs.BOM_UTF8):
        return "utf-8"
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if re.match(rb"(?:[^\0]\0){3}", head):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(?:\0[^\0]){3}", head) else None


def _declared(head: bytes) -> str | None:
    found = _DECLARATION.match(head)
    name = found[1].decode().lower() if found else "utf-8"
    # Editors save a file in another encoding and leave its declaration as it was.
    return name if is_encoding(name) and not name.startswith("utf") else None


def _blocks(stream: IO[bytes]) -> Iterator[bytes]:
    stream.seek(0)
    while block := stream.read(_BLOCK):
        yield block
    yield b""


def _first_fault(stream: IO[bytes], encoding: str) -> tuple[int, bytes] | None:
    """The line and the word at which decoding fails."""
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    for block in _blocks(stream):
        try:
            line += decoder.decode(block, final=not block).count("\n")
        except UnicodeDecodeError as error:
            before, after = error.object[: error.start], error.object[error.start :]
            word = re.split(rb'[\s,;"<>]', before[-20:])[-1] + re.split(rb'[\s,;"<>]', after)[0]
            return line + before.count(b"\n"), word[:40]
        except UnicodeError:
            return line, block[:20]
    return None


def _high_words(stream: IO[bytes]) -> bytes:
    words: list[bytes] = []
    for block in _blocks(stream):
        if not block.isascii():
            words += (word for word in re.split(rb"[\s,;]", block) if not word.isascii())
        if len(words) >= _SAMPLE_WORDS:
            break
    return b" ".join(words[:_SAMPLE_WORDS])


def _utf8_share(sample: bytes) -> float:
    text = sample.decode("utf-8", "replace")
    high = len(text) - len(text.encode("ascii", "ignore"))
    return 1 - text.count("\ufffd") / max(high, 1)


def _is_western(sample: bytes) -> bool:
    high = sum(byte > 127 for byte in sample)
    in_runs = sum(map(len, _OTHER_SCRIPT.findall(sample)))
    return in_runs < high / 5 and _utf8_share(sample) < 0.05 and not _NOT_WESTERN.search(sample)


def _advice(sample: bytes) -> str:
    from charset_normalizer import from_bytes

    if _utf8_share(sample) >= 0.5:
        return "much of the file is, so retype that text, or pass --encoding"
    guess = from_bytes(sample).best()
    example = f" (perhaps {guess.encoding})" if guess else ""
    return f"save the file as UTF-8, or name its code page with --encoding{example}"


def _shown(word: bytes) -> str:
    return repr(word).removeprefix("b")
