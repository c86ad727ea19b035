"""Gauges of whether other services answer, found out at each scrape."""

import asyncio
import math
from collections.abc import Callable, Mapping

from ..contract.clients import Client
from ..contract.fan_out import ask_each
from ..contract.messages import Directory, Sharing
from ..contract.names import Address
from .node import Node

_SECONDS = 3.0


def _answering(
    node: Node, asked: Callable[[], Mapping[str, Address]]
) -> Callable[[], dict[str, float]]:
    """A function for the thread that collects metrics."""
    loop = asyncio.get_running_loop()

    async def ask() -> dict[str, float]:
        them = asked()
        alive = await ask_each(lambda to: Client(node.caller, to).is_alive(_SECONDS), them.values())
        return dict(zip(them, map(float, alive), strict=True))

    return lambda: asyncio.run_coroutine_threadsafe(ask(), loop).result()


def gauge_sites(node: Node, directory: Callable[[], Directory]) -> None:
    def archives() -> dict[str, Address]:
        listed = (one for one in directory().members if one.role == "archive")
        return {one.site: one for one in listed if one.site not in directory().awaited}

    node.metrics.probe("site_up", "Whether its storage answers.", _answering(node, archives))


def gauge_key(node: Node, sharing: Callable[[], Sharing | None]) -> None:
    def holders() -> dict[str, Address]:
        return {one.site: one for one in found.holders} if (found := sharing()) else {}

    def threshold() -> float:
        return found.threshold if (found := sharing()) else math.nan

    registry = node.config.needs["registry"]
    centre = _answering(node, lambda: {registry.site: registry})
    node.metrics.probe("centre_up", "Whether the registry answers this site.", centre)
    about = "Whether a holder of a share of this site's key answers."
    node.metrics.probe("key_server_up", about, _answering(node, holders))
    node.metrics.gauge("key_threshold", "How many shares rebuild this site's key.", threshold)
