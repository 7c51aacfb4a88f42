"""The keys of a scenario, which a TOML file and a Python script share. See docs/scenarios.md."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

Time: TypeAlias = float | str
"""Seconds, or text such as "300ms" or "2m"."""
Rate: TypeAlias = float | str
"""Bits a second, or text such as "64kbit"."""
Share: TypeAlias = float | str
"""From 0 to 1, or text such as "5%"."""
Names: TypeAlias = str | Sequence[str]
Verdict: TypeAlias = Literal["proven", "peers-missing", "stopped", "failed"]


class FleetKeys(TypedDict, total=False):
    peers: int | Sequence[str]
    replicas: Mapping[str, str]


class GeneratedKeys(TypedDict, total=False):
    nodes: int
    density: float
    noise: float
    patterns: int
    pattern_size: int
    copies: int
    layout: Literal["scattered", "clustered"]


class FileKeys(TypedDict, total=False):
    files: Names
    split_by: str
    shards: Mapping[str, Names]
    undirected: bool


class DataKeys(GeneratedKeys, FileKeys, total=False):
    pass


class LinkKeys(TypedDict, total=False):
    profile: str
    latency: Time
    jitter: Time
    bandwidth: Rate
    loss: Share
    duplicate: Share
    reorder: Share
    shared: bool


class SetupKeys(TypedDict, total=False):
    about: str
    seed: int
    fleet: FleetKeys
    data: DataKeys
    links: LinkKeys


class MomentKeys(TypedDict, total=False):
    at: Time
    after: str
    during: str


class ActionKeys(TypedDict, total=False):
    shape: Names
    cut: Names
    heal: Names
    flap: Names
    partition: Sequence[Sequence[str]]
    chain: Sequence[str]
    crash: Names
    leave: Names
    freeze: Names
    thaw: Names
    restart: Names
    join: Names


class EventKeys(MomentKeys, ActionKeys, LinkKeys, total=False):
    duration: Time
    period: Time
    one_way: bool
    new_address: bool


class ExpectKeys(TypedDict, total=False):
    status: Verdict | Sequence[Verdict]
    missing: Sequence[str]
    matches: int
    recall: Share
    first_within: Time
    within: Time
    max_bytes: int


class QueryKeys(MomentKeys, total=False):
    name: str
    pattern: str | Mapping[str, Any]
    via: Names
    k: int
    max_cost: float
    max_missing: int
    timeout: Time
    patience: Time
    expect: ExpectKeys


def keys_of(table: type) -> list[str]:
    return list(table.__annotations__)
