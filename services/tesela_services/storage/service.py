import asyncio
import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

from aiohttp import web

from ..contract.clients import IdentifierClient, OntologyClient
from ..contract.errors import Problem, Refused, Withheld
from ..contract.files import Model
from ..contract.messages import Sharing, SharingRequest, Status
from ..contract.names import CENTRE, OPERATOR
from ..contract.policy import NO_POLICY, Policy
from ..contract.probes import is_probe
from ..contract.snapshots import KeyCopy
from ..dicom.resources import RETRIEVE_PATHS, ROOT, Resource
from ..dicom.web import qido, reports, wado
from ..dicom.web.descriptions import Descriptions
from ..pacs.attached import AttachedArchives
from ..runtime.access import OWN_OPERATOR, PORTAL, Rule, member, reaching, role
from ..runtime.cipher import Locked
from ..runtime.locks import SharedLock
from ..runtime.metrics import as_page
from ..runtime.node import Node
from ..runtime.reachability import gauge_key
from ..runtime.scrapers import SCRAPER
from ..runtime.snapshots import stream
from ..runtime.store_context import StoreContexts
from ..runtime.web import PRINCIPAL, Handler, Route, actor_of, body, content, note
from . import dimse
from .access import SiteAccess
from .archive import Archive
from .catalogue import RESTORING, Catalogue
from .datasets.service import SiteDatasets
from .deidentification.service import Deidentification
from .encryption import Encryption
from .eouids import Eouids
from .erasure.purge import purge
from .erasure.register import ErasedPatients
from .erasure.service import Erasure
from .erasure.sweep import Sweep
from .importing.service import Imports
from .indexfeed import IndexFeed
from .migration import Migrations
from .policy import SitePolicy
from .reading import Reading
from .reconcile import Reconciler
from .reserve import DiskReserve
from .scrub import scrub
from .secret import SiteSecret
from .sitekey import SiteKey
from .snapshot import SiteBackupHooks
from .source import SiteDimseSource, SiteSource
from .stores import Stores
from .stow import Stow
from .templates import TemplateCache
from .trail import SiteTrail
from .waiting import Waiting

_PROBE_LIFETIME = 600.0
T = TypeVar("T")


class Storage:
    def __init__(self, node: Node, contexts: StoreContexts, catalogue: Catalogue) -> None:
        self._site = node.me.site
        needs, changed, loop = node.config.needs, asyncio.Event(), asyncio.get_running_loop()
        vault, records = node.vault, node.records
        secret = SiteSecret(vault, records, self._site)
        key = SiteKey(node, self._holds_objects)
        wanted = [store.key for store in node.config.stores]
        self.archive = Archive(
            Stores(node, contexts, _unless_locked(catalogue.locations.stores, wanted)),
            catalogue,
            Eouids(records, partial(_has_any, catalogue), catalogue.server),
            key,
            DiskReserve(node.data, SharedLock(node.home, "reserve")),
            records.lock("removing"),
            records.name_locks("arriving"),
            SitePolicy(records),
            secret,
            ErasedPatients(vault, records, secret),
            vault,
            Waiting(vault, key),
            records,
            on_change=lambda: loop.call_soon_threadsafe(changed.set),
        )
        self.reconciler = Reconciler(self.archive)
        self.encryption = Encryption(node, self.archive, self.reconciler)
        self.indexer, self._loop = self.encryption.indexer, loop
        self.feed = IndexFeed(node, self.archive, self.indexer, changed)
        self.encryption.on_opening = self.feed.note_start
        self.reconciler.on_failover = self.feed.doubt
        purging = partial(purge, self.archive, self.feed, self.indexer)
        self.imports = Imports(node, self.archive)
        on_drop = self.imports.holdings.note_dropped
        self.deidentification = Deidentification(node, self.archive, self.feed, purging, on_drop)
        for name, about, read in (
            ("objects", "Stored here.", catalogue.count_shared),
            ("unindexed", "Objects not in the index.", lambda: catalogue.backlog()[0]),
        ):
            node.metrics.gauge(name, about, partial(_unless_locked, read, math.nan))
        gauge_key(node, lambda: key.sharing)
        title = str(node.config.settings["ae_title"])
        self.source = SiteSource(self._site, title, self.archive, self.feed)
        self.access = SiteAccess(node, self.archive)
        node.identify = self.access.identify
        self.datasets = SiteDatasets(node, self.archive, self.feed, self.source, self.access)
        self._audit, self.trail = node.audit, SiteTrail(node.audit, self.archive, self.feed)
        self.identifier = IdentifierClient(node.caller, needs["identifier"])

    def _holds_objects(self) -> bool:
        return bool(_unless_locked(self.archive.catalogue.count, 1) or self.reconciler.orphans)

    async def housekeeping(self) -> None:
        catalogue = self.archive.catalogue
        with contextlib.suppress(Locked):  # It needs identifiers all the same.
            abandoned = await asyncio.to_thread(catalogue.probes_older_than, _PROBE_LIFETIME)
            await asyncio.to_thread(self.archive.remove, abandoned)
        await self.archive.eouids.replenish(self.identifier)
        await asyncio.sleep(_PROBE_LIFETIME)

    async def apply_policy(self, request: web.Request) -> None:
        policy = Policy.parse(await content(request), "the policy")
        await self.encryption.require_possible(policy)
        # On record first, so that no change goes without a trace.
        what = f"applied a policy: {policy.summary}"
        await asyncio.to_thread(self._audit.record, actor_of(request), "admin", what)
        await asyncio.to_thread(self.archive.policy.replace, policy)
        self.deidentification.policy_changed()
        await self.encryption.settle()

    async def share_key(self, request: web.Request) -> Sharing:
        """Split the site's key. That makes a new site ready to store, so lease EOUIDs too."""
        order = await body(request, SharingRequest)
        if order.rotate and not self.access.may_change(request[PRINCIPAL]):
            # The site's backups would lack the new key.
            raise Withheld(f"the policy of {self._site} leaves its key to its own admin")
        with contextlib.suppress(Problem):
            await self.archive.eouids.replenish(self.identifier)
        sharing = await self.archive.key.share(order)
        await self.encryption.settle()
        if order.rotate:
            note(request, "admin", f"rotated the site's key to {sharing.key}")
        return sharing

    async def sharing(self, request: web.Request) -> Sharing:
        """A holder that wants to leave asks whether the others are enough."""
        await self.archive.key.catch_up()
        sharing, caller = self.archive.key.sharing, request[PRINCIPAL].member
        if not (sharing and caller and any(one.site == caller.site for one in sharing.holders)):
            raise Refused(409, f"your site holds no share of the key of {self._site}")
        return sharing

    async def give_key(self, request: web.Request) -> KeyCopy:
        copy = await self.archive.key.copy()
        note(request, "admin", "copied the site's key, to leave the VO")
        return copy

    async def delete(self, request: web.Request) -> None:
        resource, principal = Resource.of(request), request[PRINCIPAL]
        if not is_probe(resource.study):
            self.access.require_changes(principal)
            await self.reconciler.require_done()
        entries = await replace(self.source, allowed=principal.templates).entries(resource)
        who, with_room = actor_of(request), self.archive.reserve.retry_with_room
        # On record first, so that nothing goes without a trace.
        record = partial(self._audit.record, who, "delete", resource.path, len(entries))
        if not is_probe(resource.study):
            await asyncio.to_thread(with_room, record)
            await self.trail.remember(resource.study)
        await asyncio.to_thread(with_room, partial(self.archive.remove, entries))
        await self.feed.flush()

    async def indexer_status(self, request: web.Request) -> Status:
        status = await self.indexer.status()
        if self.access.lacking(request[PRINCIPAL], "search"):
            return status.model_copy(update={"objects": None})
        return status

    async def indexer_metrics(self, request: web.Request) -> web.Response:
        if not SCRAPER.admits(request[PRINCIPAL]):
            self.access.require_records(request[PRINCIPAL])
        return as_page(await self.indexer.caller.send(self.indexer.to, "GET", "/metrics"))

    async def reindex(self, request: web.Request) -> None:
        await self.feed.start_again()
        note(request, "admin", "had the index rebuilt")

    async def scrub(self, request: web.Request) -> web.StreamResponse:
        note(request, "admin", "had every object verified")
        return await stream(request, scrub(self.archive, self.reconciler))

    def status_fields(self) -> dict[str, object]:
        self.archive.key.refresh()
        held: dict[str, object] = {
            "sharing": self.archive.key.sharing,
            "lacks_own_part": self.archive.key.lacks_own_part,
        }
        with contextlib.suppress(Problem):  # It may have been waiting for this very moment.
            asyncio.run_coroutine_threadsafe(self.encryption.ready(0.5), self._loop).result()
        try:
            policy = self.archive.policy.current
            held["policy"] = None if policy == NO_POLICY else policy
        except Refused as refusal:
            held |= {"policy_lost": True, "trouble": refusal.message}
        with contextlib.suppress(Locked):
            held = self._counts("policy_lost" in held) | held
        return held | self.encryption.status_fields()

    def _counts(self, is_policy_lost: bool) -> dict[str, object]:
        held: dict[str, object] = {"objects": self.archive.catalogue.count()}
        if is_policy_lost:
            return held | {"held_objects": self.archive.catalogue.marks.count_held()}
        unindexed, seconds = self.archive.catalogue.backlog()
        trouble = RESTORING if self.archive.catalogue.is_restoring() else self.reconciler.trouble()
        held |= self.deidentification.status_fields()
        return held | {"unindexed": unindexed, "lag_seconds": seconds, "trouble": trouble}


def _unless_locked(read: Callable[[], T], otherwise: T) -> T:
    try:
        return read()
    except Locked:
        return otherwise


def _has_any(catalogue: Catalogue, eouids: list[str]) -> bool:
    """While the catalogue is locked, it is left to the backend to refuse a name that is in use."""
    return _unless_locked(partial(catalogue.locations.has_any, eouids), False)


async def main(node: Node) -> None:
    node.audit.keeps_disclosures = True
    await node.join()
    catalogue = Catalogue(node.vault, node.records)
    if node.vault.is_plain:
        await asyncio.to_thread(catalogue.open)
    storage = Storage(node, StoreContexts(node, await node.secrets()), catalogue)
    node.repeat("comparing the catalogue with the objects", storage.reconciler.run_once)
    if node.vault.is_plain:
        with contextlib.suppress(Locked):  # Its policy is turning encryption on.
            await storage.reconciler.before_serving()
    node.repeat("feeding the index", storage.feed.run_once)
    node.repeat("leasing identifiers", storage.housekeeping)
    templates = TemplateCache(node.data, OntologyClient(node.caller, node.config.needs["ontology"]))
    node.repeat("copying the templates", templates.run_once)
    node.repeat("forgetting metadata", (described := Descriptions()).run_once)
    migrations = Migrations(node, storage.archive, storage.indexer)
    dimse.listen(
        node, storage.archive, SiteDimseSource(node.me.site, storage.source, storage.access)
    )
    stow, attached = Stow(storage.archive), AttachedArchives(node, storage.access)
    forget = storage.deidentification.forget
    sweep = Sweep(
        storage.archive, storage.feed, storage.indexer, storage.reconciler, node.audit, forget
    )
    erasure = Erasure(node, sweep, storage.datasets.parts)
    here = partial(reaching, node.me.site)
    node.backup_hooks = hooks = SiteBackupHooks(
        storage.archive, storage.feed, storage.identifier, storage.encryption
    )
    node.discretion = access = storage.access
    await asyncio.to_thread(access.members.forget_former)
    reading = Reading(node, storage.source, storage.feed, access, storage.trail)

    async def store(request: web.Request) -> web.Response:
        if not OWN_OPERATOR.admits(who := request[PRINCIPAL]):  # The lead's `check` stores a probe.
            access.require_changes(who)
        return await stow.handle(request, only_probes=not access.may_change(who))

    def guarded(method: str, path: str, rule: Rule, handler: Handler) -> Route:
        """A route whose answer has UIDs or counts in it."""

        async def handle(request: web.Request) -> web.StreamResponse | Model | None:
            access.require_records(request[PRINCIPAL])
            return await handler(request)

        return Route(method, path, rule, handle)

    readers = role("reader") | member("broker", CENTRE)
    scrapers, watchers = here(role("reader")) | SCRAPER, PORTAL | member("alerter", CENTRE)
    on_records = [
        *qido.routes(here(readers), reading.search, lambda site: ROOT),
        *wado.routes(here(readers), reading.objects, described=described),
        reports.route(here(readers), reading.reports, templates.latest),
        Route("POST", "/v1/reports/cypher", here(role("admin")), reading.cypher, "query"),
        guarded("POST", "/v1/audit/search", here(role("admin")), reading.trail),
        *storage.datasets.routes(here(readers)),
        *storage.deidentification.routes(),
        *erasure.routes(),
        *storage.imports.routes(),
        *(
            Route("DELETE", ROOT + path, here(role("admin")), storage.delete)
            for path in RETRIEVE_PATHS
        ),
        Route("POST", "/v1/snapshot/listing", node.data_owner, hooks.listing),
        Route("POST", "/v1/snapshot/objects", node.data_owner, hooks.chosen),
        Route("POST", "/v1/restoration/begin", node.data_owner, hooks.begin),
        guarded("POST", "/v1/indexing", OWN_OPERATOR, storage.reindex),
        guarded("GET", "/v1/indexing", OWN_OPERATOR, lambda _: storage.feed.progress()),
        guarded("GET", "/v1/migration", OWN_OPERATOR, migrations.progress),
        Route("POST", "/v1/pruning", node.data_owner, migrations.prune),
        guarded("POST", "/v1/scrub", OWN_OPERATOR, storage.scrub),
    ]
    await node.serve(
        [
            *node.when_ready(on_records),
            *templates.store.routes(here(readers), templates.try_refresh),
            *attached.routes(readers),
            *access.members.routes(),
            Route("POST", f"{ROOT}/studies", here(role("contributor")), store),
            Route("POST", f"{ROOT}/studies/{{study}}", here(role("contributor")), store),
            Route("GET", "/indexer/metrics", scrapers, storage.indexer_metrics),
            Route("GET", "/indexer/status", watchers, storage.indexer_status),
            Route("GET", "/v1/key/sharing", member(OPERATOR), storage.sharing),
            Route("PUT", "/v1/key/sharing", OWN_OPERATOR, storage.share_key),
            Route("POST", "/v1/key/proof", OWN_OPERATOR, lambda _: storage.archive.key.prove()),
            Route("GET", "/v1/restoration/key", node.data_owner, storage.give_key),
            Route("PUT", "/v1/restoration/key", node.data_owner, hooks.take_key),
            Route("PUT", "/v1/policy", node.data_owner, storage.apply_policy),
        ],
        lambda: erasure.added_to(storage.status_fields() | {"attached": attached.version}),
    )
