"""Putting one question to every peer, and doing without those that do not answer in time."""

import asyncio
from collections.abc import Iterable
from typing import Any

import msgspec

from p2pmatch.errors import NetworkError
from p2pmatch.jobs.core.job import gather
from p2pmatch.network.endpoint import Endpoint, T

_SLOW_TRIPS = 8
"""A handshake and a long reply, on a link that is known to be slow."""


async def ask(endpoint: Endpoint, peer: str, question: Any, shape: type[T], patience: float) -> T:
    """The reply as a `shape`. Raises `NetworkError` if there is no such reply."""
    wait = patience + _SLOW_TRIPS * endpoint.round_trip(peer)
    try:
        async with asyncio.timeout(wait):
            reply = await endpoint.request(peer, "insight", question, patience=patience)
        return msgspec.convert(reply, shape)
    except TimeoutError:
        raise NetworkError(f"no answer in {wait:.1f} s") from None
    except msgspec.ValidationError as error:
        raise NetworkError(f"a reply that this version cannot read: {error}") from None


async def ask_each(
    endpoint: Endpoint, peers: Iterable[str], question: Any, shape: type[T], patience: float
) -> tuple[dict[str, T], dict[str, str]]:
    """The replies, and for each other peer what went wrong."""

    async def attempt(peer: str) -> tuple[str, T | NetworkError]:
        try:
            return peer, await ask(endpoint, peer, question, shape, patience)
        except NetworkError as error:
            return peer, error

    results = await gather(map(attempt, peers))
    return (
        {peer: each for peer, each in results if not isinstance(each, NetworkError)},
        {peer: str(each) for peer, each in results if isinstance(each, NetworkError)},
    )


def present(endpoint: Endpoint) -> list[str]:
    return [member.name for member in endpoint.members() if member.state in ("alive", "suspect")]
