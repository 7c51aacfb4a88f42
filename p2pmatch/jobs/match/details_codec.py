"""Compared values, marks and windows on the wire. A query without conditions sends none of it."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import msgspec
import numpy as np

from p2pmatch.arrays import distinct
from p2pmatch.graph.strings import Strings
from p2pmatch.jobs.core.packing import BitReader, BitWriter, pack_planes, unpack_planes
from p2pmatch.jobs.match.algorithm.details import Details
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.questions import Answer, Question
from p2pmatch.query.values import Values

PackedValues: TypeAlias = tuple[list[str], list[bytes]]
"""The cells that are held, and each row's place among them."""
MOST_UNPACKED = 256 << 20


def pack_values(values: Values) -> PackedValues:
    cells, codes = values.distinct()
    return cells, pack_planes(codes)


def unpack_values(packed: PackedValues, rows: int) -> Values:
    cells, codes = packed[0], unpack_planes(packed[1])
    if len(codes) != rows or (rows and not 0 <= codes.min() <= codes.max() < len(cells)):
        raise ValueError("a column of values is damaged")
    return Values(codes, Strings.of(cells))


def write_details(
    bits: BitWriter, pattern: Pattern, answers: Sequence[tuple[Question, Answer]]
) -> None:
    detailed = [(q, a.details) for q, a in answers if a.details and len(a.asked)]
    for question, details in detailed:
        link = pattern.end(question.topic).link
        if not pattern.links[link].directed:
            bits.flags(details.backward)
        if link in pattern.told_apart:
            bits.ascending(marks := distinct(details.marks))
            bits.fixed(marks.searchsorted(details.marks), (len(marks) - 1).bit_length())
    if columns := [pack_values(values) for _, details in detailed for values in details.cells]:
        deflated = zlib.compress(msgspec.msgpack.encode(columns), wbits=-15)
        bits.number(len(deflated))
        bits.fixed(np.frombuffer(deflated, np.uint8), 8)


def read_details(
    bits: BitReader, pattern: Pattern, answers: Sequence[tuple[Question, Answer]]
) -> list[Answer]:
    """The answers, with their details."""
    read: dict[int, tuple[Details, int]] = {}
    for number, (question, answer) in enumerate(answers):
        carried, rows = pattern.carried(question.topic), len(answer.asked)
        if carried is None or not rows:
            continue
        end, details = pattern.end(question.topic), Details.of_values(rows)
        directed = pattern.links[end.link].directed
        details.backward[:] = end.side if directed else bits.flags(rows)
        if end.link in pattern.told_apart:
            marks = bits.ascending()
            details.marks[:] = marks[bits.fixed(rows, (len(marks) - 1).bit_length())]
        read[number] = details, len(carried)
    columns = _inflate(bits) if any(width for _, width in read.values()) else []
    if len(columns) != sum(width for _, width in read.values()):
        raise ValueError("a reply lacks values that were asked for")
    whole, following = [answer for _, answer in answers], iter(columns)
    for number, (details, width) in read.items():
        cells = tuple(unpack_values(next(following), len(details.marks)) for _ in range(width))
        whole[number] = replace(whole[number], details=replace(details, cells=cells))
    return whole


def _inflate(bits: BitReader) -> list[PackedValues]:
    deflated = bits.fixed(bits.number(), 8).astype(np.uint8).tobytes()
    try:
        inflated = zlib.decompressobj(-15).decompress(deflated, MOST_UNPACKED)
        return msgspec.msgpack.decode(inflated, type=list[PackedValues])
    except (zlib.error, msgspec.DecodeError) as error:
        raise ValueError("a reply's values are damaged") from error


def write_windows(bits: BitWriter, pattern: Pattern, question: Question) -> None:
    """Their ends are float32 already. An open end takes a bit, or less."""
    if not _may_have_windows(pattern, question):
        return
    bits.number(question.windows is not None)
    if question.windows is not None:
        ends = (question.windows * [-1, 1]).reshape(len(question.keys), -1)
        for column in ends.T:
            bits.sized(closed := (column < np.inf).astype(np.uint8))
            values = column[closed > 0].astype(np.float32).view(np.uint32)
            bits.ascending(held := distinct(values))
            bits.fixed(held.searchsorted(values), max(len(held) - 1, 0).bit_length())


def read_windows(bits: BitReader, pattern: Pattern, question: Question) -> Question:
    if not (_may_have_windows(pattern, question) and bits.number()):
        return question
    keys, attributes = len(question.keys), len(pattern.carried(question.topic) or ())
    ends = np.full((4 * attributes, keys), np.inf)
    for column in ends:
        closed, held = bits.sized(keys) > 0, bits.ascending().astype(np.uint32).view(np.float32)
        column[closed] = held[bits.fixed(int(closed.sum()), max(len(held) - 1, 0).bit_length())]
    return replace(question, windows=ends.T.reshape(keys, attributes, 2, 2) * [-1, 1])


def _may_have_windows(pattern: Pattern, question: Question) -> bool:
    return pattern.lists_edges(question.topic) and bool(pattern.carried(question.topic))
