import asyncio
import contextlib

from aiohttp import web

from ..contract.clients import IdentifierClient, IndexerClient
from ..contract.errors import Problem, Refused
from ..contract.messages import Answer, Match, Query, Sharing, SharingOrder
from ..contract.probes import is_probe
from ..dicom import qido
from ..dicom.resources import RETRIEVE_PATHS, ROOT, Resource
from ..runtime.access import OWN_OPERATOR, member, role
from ..runtime.node import Node
from ..runtime.web import Route, body
from . import dimse
from .archive import Archive
from .backend import BACKENDS
from .catalogue import Catalogue
from .eouids import Eouids
from .indexfeed import IndexFeed
from .recovery import recover
from .sitekey import SiteKey
from .stow import Stow
from .wado import Wado

_PROBE_LIFETIME = 600.0


class Storage:
    def __init__(self, node: Node) -> None:
        self._site = node.me.site
        needs, changed, loop = node.config.needs, asyncio.Event(), asyncio.get_running_loop()
        catalogue = Catalogue(node.data / "catalogue.sqlite")
        self.archive = Archive(
            BACKENDS[str(node.config.settings["backend"])](node.data),
            catalogue,
            Eouids(node.data / "lease.json"),
            SiteKey(node.data / "key.json", self._site, node.caller, lambda: catalogue.count() > 0),
            on_change=lambda: loop.call_soon_threadsafe(changed.set),
        )
        self.feed = IndexFeed(self.archive, IndexerClient(node.caller, needs["indexer"]), changed)
        self._identifier = IdentifierClient(node.caller, needs["identifier"])

    async def keep_house(self) -> None:
        abandoned = await asyncio.to_thread(
            self.archive.catalogue.probes_older_than, _PROBE_LIFETIME
        )
        await asyncio.to_thread(self.archive.remove, abandoned)
        await self.archive.eouids.replenish(self._identifier)
        await asyncio.sleep(_PROBE_LIFETIME)

    async def search(self, request: web.Request, query: Query) -> Answer:
        rows = await self.feed.search(query)
        return Answer(matches=[Match(site=self._site, attributes=row) for row in rows])

    async def share_key(self, request: web.Request) -> Sharing:
        """This is what makes a new site ready to store, so it sees to the lease too."""
        order = await body(request, SharingOrder)
        with contextlib.suppress(Problem):
            await self.archive.eouids.replenish(self._identifier)
        return await self.archive.key.share(order)

    async def prove_key(self, request: web.Request) -> None:
        await self.archive.key.prove()

    async def remove_probe(self, request: web.Request) -> None:
        probe = Resource.of(request)
        if not is_probe(probe.study):
            raise Refused(403, "cannot remove a study that is not a probe")
        entries = await asyncio.to_thread(self.archive.catalogue.within, probe)
        await asyncio.to_thread(self.archive.remove, entries)

    def facts(self) -> dict[str, object]:
        return {"sharing": self.archive.key.sharing, "objects": self.archive.catalogue.count()}


async def main(node: Node) -> None:
    await node.join()
    storage = Storage(node)
    await recover(storage.archive)
    node.repeat("feeding the index", storage.feed.tend)
    node.repeat("leasing identifiers", storage.keep_house)
    dimse.listen(node.config, storage.archive)
    stow, wado = Stow(storage.archive), Wado(storage.archive)
    readers, writers = role("reader") | member("broker", "centre"), role("contributor")
    await node.serve(
        [
            *qido.routes(readers, storage.search, lambda site: ROOT),
            *(Route("GET", ROOT + path, readers, wado.retrieve) for path in RETRIEVE_PATHS),
            *(Route("HEAD", ROOT + path, readers, wado.locate) for path in RETRIEVE_PATHS),
            Route("POST", f"{ROOT}/studies", writers, stow.handle),
            Route("POST", f"{ROOT}/studies/{{study}}", writers, stow.handle),
            Route("PUT", "/v1/key/sharing", OWN_OPERATOR, storage.share_key),
            Route("POST", "/v1/key/proof", OWN_OPERATOR, storage.prove_key),
            Route("DELETE", "/v1/probes/{study}", OWN_OPERATOR, storage.remove_probe),
        ],
        storage.facts,
    )
