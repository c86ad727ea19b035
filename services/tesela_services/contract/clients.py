"""A typed client for each service."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar
from urllib.parse import quote

from .attachments import Attachments
from .caller import DEADLINE, Caller
from .errors import Problem, Refused
from .files import Model
from .indexing import (
    INDEX_KEY,
    Cypher,
    IndexAnswer,
    IndexPosition,
    IndexQuery,
    Journal,
    Purged,
    Rows,
    Totals,
)
from .messages import (
    AdminRenewal,
    Block,
    BlockRequest,
    Candidate,
    Certificate,
    Chain,
    Directory,
    Enrolment,
    Greeting,
    Held,
    InvitationRequest,
    InvitationSecret,
    KeySplit,
    Redemption,
    Renewal,
    RotationStatus,
    Share,
    Sharing,
    SharingRequest,
    Status,
    TemplateList,
    TemplateVersion,
    Token,
    TokenList,
    TokenRequest,
    TokenSelector,
    Trust,
    TrustChange,
)
from .names import CENTRE, Address, Ref
from .portal import Link, LinkRequest
from .reports.query import QUERY_SECONDS, ReportAnswer, ReportQuery
from .reports.templates import Template
from .searches import Answer, Query
from .stores import Migration, Pruned, Pruning

M = TypeVar("M", bound=Model)

# How long the registry holds a request for a document that has not changed.
WATCH_SECONDS = 50.0
KEY_SERVER_DEADLINE = 4.0


@dataclass(frozen=True)
class Client:
    caller: Caller
    to: Address

    async def status(self, deadline: float = DEADLINE) -> Status:
        return await self.caller.ask(Status, self.to, "GET", "/v1/status", deadline=deadline)

    async def is_alive(self, deadline: float) -> bool:
        """Any member may ask this of any other."""
        try:
            await self.caller.send(self.to, "GET", "/health", deadline=deadline)
        except Problem:
            return False
        return True

    async def ask_slowly(
        self, answer: type[M], path: str, body: Model, headers: Mapping[str, str] | None = None
    ) -> M:
        """For an answer that can take any time, and whose failure may come after its status."""
        sent = body.model_dump_json().encode()
        async with self.caller.open(
            self.to, "POST", path, data=sent, headers=headers, deadline=None
        ) as response:
            fields = json.loads(await response.read())
        if "error" in fields:
            raise Refused(503, fields["error"], fields["remedy"])
        return answer.model_validate(fields)


class RegistryClient(Client):
    async def enrol(self, ref: Ref, request: str, names: tuple[str, ...]) -> Certificate:
        order = Enrolment(site=ref.site, service=ref.service, request=request, names=names)
        return await self.caller.ask(Certificate, self.to, "POST", "/v1/enrolments", order)

    async def renew(self, request: str) -> str:
        order = Renewal(request=request)
        return (await self.caller.ask(Certificate, self.to, "POST", "/v1/renewals", order)).chain

    async def token(self, order: TokenRequest) -> Token:
        return await self.caller.ask(Token, self.to, "POST", "/v1/tokens", order)

    async def tokens(self) -> TokenList:
        return await self.caller.ask(TokenList, self.to, "GET", "/v1/tokens")

    async def revoke(self, choice: TokenSelector) -> TokenList:
        return await self.caller.ask(TokenList, self.to, "POST", "/v1/tokens/revocations", choice)

    async def candidate(self) -> Candidate:
        return await self.caller.ask(Candidate, self.to, "POST", "/v1/authority/candidate")

    async def install(self, chain: str) -> None:
        await self.caller.send(self.to, "PUT", "/v1/authority", Chain(chain=chain))

    async def rotation_status(self) -> RotationStatus:
        return await self.caller.ask(RotationStatus, self.to, "GET", "/v1/authority")

    async def retire(self) -> None:
        await self.caller.send(self.to, "POST", "/v1/authority/retirement")

    async def greeting(self, deadline: float = DEADLINE) -> Greeting:
        return await self.caller.ask(Greeting, self.to, "GET", "/v1/greeting", deadline=deadline)

    async def renew_admin(self, order: AdminRenewal) -> str:
        return (await self.caller.ask(Chain, self.to, "POST", "/v1/readmissions", order)).chain

    async def publish(self, directory: Directory) -> None:
        await self.caller.send(self.to, "PUT", "/v1/directory", directory)

    async def announce(self, directory: Directory) -> None:
        """Add its members, so that they can be reached, and take none away."""
        await self.caller.send(self.to, "PATCH", "/v1/directory", directory)

    async def invite(self, order: InvitationRequest) -> InvitationSecret:
        return await self.caller.ask(InvitationSecret, self.to, "POST", "/v1/invitations", order)

    async def withdraw(self, site: str) -> None:
        await self.caller.send(self.to, "DELETE", f"/v1/invitations/{site}")

    async def redeem(self, order: Redemption) -> Certificate:
        return await self.caller.ask(Certificate, self.to, "POST", "/v1/redemptions", order)

    async def arrive(self) -> None:
        await self.caller.send(self.to, "POST", "/v1/arrivals")

    async def depart(self) -> None:
        await self.caller.send(self.to, "POST", "/v1/departures")

    async def trust(self, known: Trust | None = None) -> Trust:
        """Long-poll: answers once it is not the `known` one, or after WATCH_SECONDS."""
        if known is None:
            return await self.caller.ask(Trust, self.to, "GET", "/v1/trust")
        path, deadline = f"/v1/trust?known={known.version}&changes=1", WATCH_SECONDS + 10
        change = await self.caller.ask(TrustChange, self.to, "GET", path, deadline=deadline)
        return change.applied_to(known) or await self.trust()

    async def directory(self, known: str = "") -> Directory:
        path = f"/v1/directory?known={known}"
        return await self.caller.ask(Directory, self.to, "GET", path, deadline=WATCH_SECONDS + 10)


class IdentifierClient(Client):
    async def lease(self, count: int) -> Block:
        order = BlockRequest(count=count)
        return await self.caller.ask(Block, self.to, "POST", "/v1/blocks", order)


class KeyServerClient(Client):
    async def held_for(self, owner: str) -> tuple[str, ...]:
        path = f"/v1/shares/{owner}"
        answer = await self.caller.ask(Held, self.to, "GET", path, deadline=KEY_SERVER_DEADLINE)
        return answer.held

    async def put(self, owner: str, sharing: str, share: Share) -> None:
        await self._send("PUT", owner, sharing, share)

    async def get(self, owner: str, sharing: str) -> Share:
        path = f"/v1/shares/{owner}/{sharing}"
        return await self.caller.ask(Share, self.to, "GET", path, deadline=KEY_SERVER_DEADLINE)

    async def delete(self, owner: str, sharing: str) -> None:
        await self._send("DELETE", owner, sharing)

    async def _send(self, method: str, owner: str, sharing: str, body: Share | None = None) -> None:
        path = f"/v1/shares/{owner}/{sharing}"
        await self.caller.send(self.to, method, path, body, deadline=KEY_SERVER_DEADLINE)


@dataclass(frozen=True)
class IndexerClient(Client):
    key: Callable[[], bytes | None] = lambda: None  # of an index that is encrypted

    @property
    def _keyed(self) -> dict[str, str]:
        return {INDEX_KEY: key.hex()} if (key := self.key()) else {}

    async def encrypt(self) -> None:
        """Returns once the index is encrypted. Without a key, it only asks whether it could be."""
        await self.caller.send(self.to, "POST", "/v1/index/encryption", headers=self._keyed)

    async def filling(self) -> IndexPosition:
        return await self.caller.ask(IndexPosition, self.to, "GET", "/v1/index/filling")

    async def switch(self, totals: Totals) -> None:
        await self.caller.send(self.to, "POST", "/v1/index/switch", totals, deadline=100)

    async def prune(self, order: Pruning) -> None:
        await self.caller.send(self.to, "POST", "/v1/index/prune", order, deadline=100)

    async def purge(self, journal: Journal) -> list[str]:
        """Clear what the removals in a journal have left. Returns what may remain."""
        return (await self.ask_slowly(Purged, "/v1/index/purge", journal, self._keyed)).remains

    async def update(self, update: bytes) -> int:
        """Send an `IndexUpdate` as JSON."""
        asking = self.caller.ask(
            IndexPosition, self.to, "POST", "/v1/index", update, headers=self._keyed
        )
        return (await asking).position

    async def search(self, query: IndexQuery) -> IndexAnswer:
        return await self.caller.ask(
            IndexAnswer,
            self.to,
            "POST",
            "/v1/index/search",
            query,
            headers=self._keyed,
            deadline=QUERY_SECONDS + 10,
        )


class SearchClient(Client):
    """Searches a storage service or the broker."""

    async def attach(self, attachments: Attachments) -> None:
        await self.caller.send(self.to, "PUT", "/v1/attachments", attachments)

    async def search(
        self,
        query: Query,
        headers: Mapping[str, str] | None = None,
        deadline: float = QUERY_SECONDS + 20,
    ) -> Answer:
        return await self.caller.ask(
            Answer, self.to, "POST", "/v1/search", query, headers=headers, deadline=deadline
        )

    async def reports(
        self, query: ReportQuery, headers: Mapping[str, str] | None = None
    ) -> ReportAnswer:
        # The broker names a site that takes too long, so it is given longer than it gives.
        deadline = QUERY_SECONDS + (20 if self.to.site == CENTRE else 10)
        path = "/v1/reports/query"
        return await self.caller.ask(
            ReportAnswer, self.to, "POST", path, query, headers=headers, deadline=deadline
        )


class StorageClient(SearchClient):
    async def cypher(self, text: str) -> Rows:
        path, deadline = "/v1/reports/cypher", QUERY_SECONDS + 10
        return await self.caller.ask(
            Rows, self.to, "POST", path, Cypher(query=text), deadline=deadline
        )

    async def indexer_status(self, deadline: float) -> Status:
        return await self.caller.ask(Status, self.to, "GET", "/indexer/status", deadline=deadline)

    async def sharing(self) -> Sharing:
        """For the admin of a site that holds a share. Any other gets a 409."""
        return await self.caller.ask(Sharing, self.to, "GET", "/v1/key/sharing")

    async def share_key(self, order: SharingRequest) -> KeySplit:
        path = "/v1/key/sharing"
        return await self.caller.ask(KeySplit, self.to, "PUT", path, order, deadline=30)

    async def migration(self) -> Migration:
        return await self.caller.ask(Migration, self.to, "GET", "/v1/migration")

    async def prune(self, order: Pruning) -> Pruned:
        return await self.caller.ask(Pruned, self.to, "POST", "/v1/pruning", order, deadline=60)

    async def verify_key(self) -> None:
        await self.caller.send(self.to, "POST", "/v1/key/proof")

    async def delete(self, study: str, series: str = "", instance: str = "") -> None:
        below = f"/series/{series}/instances/{instance}" if instance else ""
        path = f"/dicom-web/studies/{study}{below}"
        await self.caller.send(self.to, "DELETE", path, deadline=600)


class PortalClient(Client):
    async def link(self, token: str) -> Link:
        return await self.caller.ask(Link, self.to, "POST", "/v1/links", LinkRequest(token=token))


class OntologyClient(Client):
    """Talks to the ontology service, or reads a site's copy of the templates."""

    async def add(self, template: Template) -> TemplateVersion:
        return await self.caller.ask(TemplateVersion, self.to, "POST", "/v1/templates", template)

    async def versions(self) -> list[TemplateVersion]:
        """All versions, sorted by name and then oldest first."""
        return (await self.caller.ask(TemplateList, self.to, "GET", "/v1/templates")).templates

    async def content(self, name: str, version: int | None = None) -> bytes:
        return await self.caller.send(self.to, "GET", _template(name, version))

    async def get(self, name: str, version: int | None = None) -> Template:
        return Template.parse(await self.content(name, version), f"the template {name}")

    async def latest(self) -> list[Template]:
        newest = {one.name: one.version for one in await self.versions()}
        return [await self.get(name, version) for name, version in newest.items()]

    async def remove(self, name: str, version: int | None = None) -> None:
        """Remove a template. Only a probe has its version named."""
        await self.caller.send(self.to, "DELETE", _template(name, version))


def _template(name: str, version: int | None) -> str:
    return f"/v1/templates/{quote(name, safe='')}" + (f"/{version}" if version else "")
