"""Putting one question to every peer, and doing without those that do not answer in time."""

import asyncio
from collections.abc import Iterable

from p2pmatch.errors import NetworkError
from p2pmatch.jobs.core.job import gather
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.network.messages import Operation, Q, R

_SLOW_TRIPS = 8
"""A handshake and a long reply, on a link that is known to be slow."""


async def ask(
    endpoint: Endpoint, peer: str, operation: Operation[Q, R], request: Q, patience: float
) -> R:
    """Unlike a job's request, this also gives up on a peer that is there but slow to reply."""
    wait = patience + _SLOW_TRIPS * endpoint.round_trip(peer)
    try:
        async with asyncio.timeout(wait):
            return await operation.send(endpoint, peer, request, patience=patience)
    except TimeoutError:
        raise NetworkError(f"no answer in {wait:.1f} s") from None


async def ask_each(
    endpoint: Endpoint,
    peers: Iterable[str],
    operation: Operation[Q, R],
    request: Q,
    patience: float,
) -> tuple[dict[str, R], dict[str, str]]:
    """The replies, and for each other peer what went wrong."""

    async def attempt(peer: str) -> tuple[str, R | NetworkError]:
        try:
            return peer, await ask(endpoint, peer, operation, request, patience)
        except NetworkError as error:
            return peer, error

    results = await gather(map(attempt, peers))
    return (
        {peer: each for peer, each in results if not isinstance(each, NetworkError)},
        {peer: str(each) for peer, each in results if isinstance(each, NetworkError)},
    )


def present(endpoint: Endpoint) -> list[str]:
    return [member.name for member in endpoint.members() if member.state in ("alive", "suspect")]
