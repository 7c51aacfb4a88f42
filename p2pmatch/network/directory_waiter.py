"""Waiting for a directory to change."""

import asyncio

from p2pmatch.network.directory import Directory


class DirectoryWaiter:
    def __init__(self, directory: Directory) -> None:
        self._directory, self._changed = directory, asyncio.Event()
        directory.watchers.append(lambda *_: self._changed.set())

    async def differs_from(self, digest: int) -> int:
        """The directory's digest, as soon as it is not this one."""
        while digest == self._directory.digest:
            self._changed.clear()
            await self._changed.wait()
        return self._directory.digest
