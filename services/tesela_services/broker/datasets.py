"""Making a dataset over many sites, and showing each user what the sites let them see of one."""

import asyncio
import contextlib
from datetime import UTC, datetime
from functools import partial

from aiohttp import web

from ..contract.caller import NO_ROUTE
from ..contract.clients import Client, IdentifierClient
from ..contract.datasets.messages import (
    ROOT,
    Dataset,
    Freezing,
    Listing,
    Members,
    Order,
    Part,
    checked_reference,
)
from ..contract.errors import BadInput, Problem, Refused, Withheld
from ..contract.files import Model
from ..contract.policy import user_key
from ..contract.reports.query import ReportQuery
from ..contract.reports.vocabulary import ResolvedQuery
from ..dicom.cohorts import for_index
from ..dicom.web.reports import Latest
from ..runtime.access import role
from ..runtime.node import Node
from ..runtime.slow import slowly
from ..runtime.web import PRINCIPAL, Route, body, note
from .redaction import redacted
from .reports import ask_sites
from .sites import DEADLINE, Sites, Upstream, ask_all, user_headers


class Datasets:
    def __init__(self, node: Node, sites: Sites, templates: Latest) -> None:
        self._vo, self._caller = node.me.vo, node.caller
        self._sites, self._templates = sites, templates

    def routes(self) -> list[Route]:
        readers, one = role("reader"), f"{ROOT}/{{dataset}}"
        return [
            Route("POST", ROOT, readers, self._create, "query"),
            Route("GET", ROOT, readers, self._list),
            Route("GET", one, readers, self._show),
            Route("GET", f"/sites/{{site}}{one}/objects", readers, self._objects),
        ]

    async def _list(self, request: web.Request) -> Listing:
        every = await self._caller.ask(Listing, self._sites.ontology, "GET", ROOT)
        reaches = request[PRINCIPAL].reaches
        return Listing(datasets=[one for one in every.datasets if any(map(reaches, one.sites))])

    async def _record(self, reference: str) -> Dataset:
        return await self._caller.ask(Dataset, self._sites.ontology, "GET", f"{ROOT}/{reference}")

    async def _show(self, request: web.Request) -> Dataset:
        dataset = await self._record(reference := _reference(request))
        if not any(map(request[PRINCIPAL].reaches, dataset.sites)):
            raise Refused(404, f"cannot find the dataset {reference}", "see `tesela dataset list`")
        parts = await asyncio.gather(*(self._seen(request, dataset, one) for one in dataset.parts))
        return dataset.model_copy(update={"parts": tuple(parts)})

    async def _seen(self, request: web.Request, dataset: Dataset, part: Part) -> Part:
        """Only a site can say who may have its counts. Without it, they who made it have them."""
        who, hidden = request[PRINCIPAL], {"tally": None, "digest": ""}
        try:
            if not who.reaches(part.site):
                raise Withheld(f"{part.site} is in none of your groups")
            if not (site := self._sites.all().get(part.site)):
                raise Problem("it has left the VO")
            path, headers = f"{ROOT}/{dataset.id}", user_headers(request)
            await self._caller.send(site.address, "GET", path, headers=headers, deadline=DEADLINE)
        except Withheld as refusal:
            return part.model_copy(update={"state": "withheld", "reason": refusal.message} | hidden)
        except Problem as problem:
            is_maker = user_key(who.user) == user_key(dataset.created_by)
            if is_maker and not (part.tally and part.tally.instances):
                return part
            away = {"state": "away", "reason": problem.message}
            return part.model_copy(update=away if is_maker else away | hidden)
        return part

    async def _objects(self, request: web.Request) -> Members:
        [site] = self._sites.of_request(request)
        if not (offset := request.query.get("offset", "0")).isdecimal() or len(offset) > 12:
            raise BadInput("cannot use that offset", "give the `next` of the page before")
        path = f"{ROOT}/{_reference(request)}/objects?offset={int(offset)}"
        return await self._caller.ask(
            Members, site.address, "GET", path, headers=user_headers(request), deadline=45
        )

    async def _create(self, request: web.Request) -> web.StreamResponse | Model:
        order = await body(request, Order)
        version = await self._next_version(request, order.name)
        if (templates := await self._templates.get()) is None:
            raise Refused(503, "cannot read the templates", "see `tesela status`, and try again")
        whole = order.query.model_copy(update={"count_by": "", "offset": 0, "limit": 1})
        read = await asyncio.to_thread(ResolvedQuery, for_index(whole), templates)
        found = await ask_sites(self._caller, self._sites, request, read.query)
        _require_whole(order, left_out := found.reasons | found.withheld_reasons)
        if not found.rows:
            slips = "; ".join(read.warnings(0)) or "try the query with `tesela query`"
            raise BadInput(f"cannot make {order.name}: the query finds nothing", slips)
        block = await IdentifierClient(self._caller, self._sites.central("identifiers")).lease(1)
        draft = Dataset(
            id=f"{block.root}.{block.first}",
            name=order.name,
            version=version,
            vo=self._vo,
            created=datetime.now(UTC).isoformat(timespec="seconds"),
            created_by=request[PRINCIPAL].user,
            query=redacted(order.query, templates),
            sites=(),
            parts=(),
            left_out=left_out,
        )
        return await slowly(request, self._freeze(request, order, read.query, draft))

    async def _next_version(self, request: web.Request, name: str) -> int:
        try:
            last, who = await self._record(name), request[PRINCIPAL]
        except Refused as refusal:
            if refusal.status != 404:
                raise
            return 1
        is_admin = who.role == "admin" and who.reach is None
        if not (is_admin or user_key(who.user) == user_key(last.created_by)):
            raise BadInput(f"cannot add a version to {name}: it is not yours", "use another name")
        return last.version + 1

    async def _freeze(
        self, request: web.Request, order: Order, query: ReportQuery, draft: Dataset
    ) -> Dataset:
        chosen, headers = self._sites.of_request(request, query.sites), user_headers(request)
        asked = [one for one in chosen if not (one.prefix or one.name in draft.left_out)]
        own = query.model_copy(update={"sites": ()})
        freezing = Freezing(id=draft.id, name=draft.name, version=draft.version, query=own)

        async def ask(site: Upstream) -> Part:
            try:
                slow = Client(self._caller, site.address).ask_slowly
                part = await slow(Part, ROOT, freezing, headers)
            except Refused as refusal:
                if refusal.status in NO_ROUTE:
                    raise Problem("its Tesela is too old to keep a part of a dataset") from None
                raise
            return part.model_copy(update={"site": site.name})

        parts, failed = await ask_all(asked, ask)
        try:
            _require_whole(order, failed)
            if not any(part.tally and part.tally.instances for part in parts.values()):
                reasons = "".join(f"; {site}: {why}" for site, why in failed.items())
                raise Refused(409, f"cannot make {order.name}: no site has given a part{reasons}")
            made = {"sites": tuple(one.name for one in parts), "parts": tuple(parts.values())}
            dataset = draft.model_copy(update=made | {"left_out": draft.left_out | failed})
            await self._caller.send(self._sites.ontology, "POST", ROOT, dataset)
        except Refused:  # Without an answer it may be on record, and so its parts must stay.
            await asyncio.gather(*map(partial(self._discard, draft, headers), parts))
            raise
        note(request, "search", f"made the dataset {dataset}", dataset.tally.instances)
        return dataset

    async def _discard(self, draft: Dataset, headers: dict[str, str], site: Upstream) -> None:
        with contextlib.suppress(Problem):
            await self._caller.send(site.address, "DELETE", f"{ROOT}/{draft.id}", headers=headers)


def _reference(request: web.Request) -> str:
    return checked_reference(request.match_info["dataset"])


def _require_whole(order: Order, lacking: dict[str, str]) -> None:
    if lacking and not order.partial:
        reasons = "; ".join(f"{site}: {why}" for site, why in lacking.items())
        raise Refused(
            409,
            f"cannot make {order.name} from a partial answer. {reasons}",
            "try again later, name the sites under `sites`, or allow it with --partial",
        )
