"""Following the registry's directory, with a copy for when the registry is away."""

import asyncio

from ..contract.clients import RegistryClient
from ..contract.messages import Directory
from .node import Node

_PAUSE_SECONDS = 0.0002  # for each member


class DirectoryWatcher:
    def __init__(self, node: Node, registry: RegistryClient) -> None:
        self._cache, self._registry = node.records.file("data/directory.json"), registry
        self._adopt(self._cache.load_if_whole(Directory) or Directory())
        self._saved, self._pause = self.current, 0.0
        node.repeat("following the directory", self._watch)

    def _adopt(self, directory: Directory) -> None:
        self.current = directory
        self.members = {member.ref: member for member in directory.members}

    async def _watch(self) -> None:
        # While sites join one after another, reading a long list for each would take a whole core.
        await asyncio.sleep(self._pause)
        directory = await self._registry.directory(self.current.version)
        self._pause = len(directory.members) * _PAUSE_SECONDS
        try:
            if directory != self._saved:
                await asyncio.to_thread(self._cache.save, directory)
                self._saved = directory
        finally:  # Without a copy, it is still the one to go by.
            if directory != self.current:
                self._adopt(directory)

    def status_fields(self) -> dict[str, object]:
        return {"directory": self.current.listing, "awaited": self.current.awaited}
