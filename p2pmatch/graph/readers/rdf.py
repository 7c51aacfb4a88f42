"""RDF: a resource is a node, its types are its labels, and its literals are its attributes."""

import hashlib
import io
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, TextIO

from p2pmatch.graph.readers.files import named_format, open_bytes
from p2pmatch.graph.readers.source import SourceFile

_TYPE = "http://www.w3.org/1999/02/22-rdf-syntax-ns#type"
# Stands in for the file's own address, which differs between replicas. It is taken off again.
_BASE = "p2pmatch://file/"


def read_ntriples(file: SourceFile) -> None:
    _read(file, "N_QUADS")


def read_turtle(file: SourceFile) -> None:
    _read(file, "TRIG")


def _read(file: SourceFile, syntax: str) -> None:
    """Each syntax is read as its superset with named graphs, whose names are ignored."""
    oxigraph = file.intake.report.require("pyoxigraph", "rdf")
    intake = file.intake.part(file.intake.report.name, "triple")
    intake.origin = None  # RDF is a set: a triple says nothing more the second time.
    names = _Names(file, oxigraph)
    described: defaultdict[str, list[tuple[str, str]]] = defaultdict(list)
    first_seen: dict[str, int] = {}
    for number, triple in enumerate(_triples(file, oxigraph, syntax), 1):
        subject, predicate, value = names.of(triple.subject), triple.predicate.value, triple.object
        if isinstance(value, oxigraph.Literal):
            name = short_name(predicate)
            # Here `label` is a node's kind, but in RDF it is a caption.
            pair = "rdfs_label" if name.lower() == "label" else name, value.value
        elif predicate == _TYPE:
            pair = "label", short_name(names.of(value))
        else:
            intake.edge(subject, names.of(value), [("label", short_name(predicate))], number, False)
            continue
        described[subject].append(pair)
        first_seen.setdefault(subject, number)
    for subject, pairs in described.items():
        intake.node(subject, pairs, first_seen[subject])
    intake.flush()


@lru_cache(4096)
def short_name(iri: str) -> str:
    """What follows the namespace."""
    return re.split("[#/:]", iri.rstrip("#/:"))[-1] or iri


def _triples(file: SourceFile, oxigraph: Any, syntax: str) -> Iterator[Any]:
    report, last_bad = file.intake.report, None
    with file.text() as text:
        kind = getattr(oxigraph.RdfFormat, syntax)
        parser = oxigraph.parse(_Utf8(text), kind, base_iri=_BASE, lenient=True)
        while True:
            try:
                yield from parser
                return
            except SyntaxError as error:
                reason = re.sub(r"^Parser error [^:]*: ", "", error.msg)
                # A Turtle statement depends on those before it, so none can be skipped alone.
                if syntax == "TRIG":
                    raise report.error(f"not valid Turtle: {reason}", error.lineno) from None
                if error.lineno != last_bad:
                    report.bad_row(f"not a triple: {reason}", error.lineno or 1)
                last_bad = error.lineno
            except MemoryError:
                raise report.error("a term is too long to read") from None


class _Utf8(io.RawIOBase):
    """Text of any encoding as the UTF-8 bytes that the parser wants."""

    def __init__(self, text: TextIO) -> None:
        self._text = text

    def read(self, size: int = -1) -> bytes:
        # A character takes up to four bytes.
        return self._text.read(max(size // 4, 1) if size > 0 else size).encode()


class _Names:
    """The id of each resource. A blank node's holds for its file alone, and for copies of it.

    `<#me>` belongs to its file too, whose name it takes if another file could mean something else.
    """

    def __init__(self, file: SourceFile, oxigraph: Any) -> None:
        digest = hashlib.blake2b(digest_size=6)
        with file.text() as text:
            while chunk := text.read(1 << 18):
                digest.update(chunk.encode())
        self._scope = digest.hexdigest()
        self._file, self._iri = file, oxigraph.NamedNode
        self._blanks: dict[Any, str] = {}

    def of(self, term: Any) -> str:
        if isinstance(term, self._iri):
            iri: str = term.value
            if not iri.startswith(_BASE):
                return iri
            iri = iri.removeprefix(_BASE)
            return (self._own_name + iri if iri[:1] in "#?" else iri) or "<>"
        # Numbered as met, because the parser names `[]` at random.
        return self._blanks.setdefault(term, f"_:{self._scope}-{len(self._blanks)}")

    @cached_property
    def _own_name(self) -> str:
        path, intake = self._file.path, self._file.intake
        others = [p for p in intake.load.paths if p != path and named_format(p) in (None, "turtle")]
        if any(_mentions(other, path.name) for other in others):
            paths = [p.resolve() for p in (path, *others)]
            return paths[0].relative_to(os.path.commonpath(paths)).as_posix()
        if intake.load.for_peer:
            intake.report.warn(
                "a relative IRI such as <#me> is merged with the same one in other shards and "
                "batches; give the file a @base"
            )
        return ""


def _mentions(path: Path, name: str) -> bool:
    """Whether a file has IRIs that are relative to itself, or to the file called `name`."""
    marks, block = (b"<#", b"<>", b"<" + os.fsencode(name)), b""
    with path.open("rb") as raw:
        stream = open_bytes(raw)
        while more := stream.read(1 << 18):
            block = block[-512:] + more.replace(b"\0", b"")
            if any(mark in block for mark in marks):
                return True
    return False
