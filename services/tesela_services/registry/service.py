import asyncio
import logging
import time
from datetime import timedelta

from aiohttp import web
from cryptography import x509

from ..contract import certificates
from ..contract.config import IDENTITY, TRUST
from ..contract.errors import BadInput, Problem, Refused
from ..contract.messages import (
    AdminRenewal,
    Candidate,
    Certificate,
    Chain,
    Directory,
    Enrolment,
    Greeting,
    InvitationRequest,
    InvitationSecret,
    Redemption,
    Renewal,
    RotationStatus,
    Token,
    TokenList,
    TokenRequest,
    TokenSelector,
    Trust,
)
from ..contract.names import CENTRE, DEPUTY, OPERATOR, TLS_SUFFIX, Identity, as_lead
from ..contract.policy import user_key
from ..contract.probes import PROBE_USER
from ..contract.sign_in import Provider
from ..runtime.access import ANYONE, LEAD, LEAD_IN_PERSON, certificate_of, member, reaching, role
from ..runtime.audit import Actor
from ..runtime.credentials import Credentials
from ..runtime.node import Node
from ..runtime.web import PRINCIPAL, Route, actor_of, body, note
from .authority import Authority
from .deputies import Kind
from .invitations import hashed
from .ledger import Ledger
from .membership import Membership
from .operators import Operators
from .publishing import Publisher
from .sign_in import SignIns

log = logging.getLogger(__name__)

# For the last members to put their new certificates to use, and for requests that were under way.
_GRACE_SECONDS = 4.0
_FORGET_SECONDS = 60.0
_NOTE_SECONDS = 2.0


class Registry:
    def __init__(self, node: Node, roster: Membership, authority: Authority) -> None:
        self._node = node
        self._authority = authority
        self._roster = roster
        self.ledger = Ledger(node.records, node.me.ref)
        self.publisher = Publisher(node, roster)
        self.change = self.publisher.change
        self._noted: set[Identity] = set()

    async def renew(self, request: str) -> str:
        node = self._node
        return await asyncio.to_thread(self._roster.certify, node.me, request, node.names)

    async def trust(self, known: Trust | None = None) -> Trust:
        version = known.version if known else ""
        await self.publisher.until(lambda: self.publisher.trust.version != version)
        return self.publisher.trust.content

    async def get_trust(self, request: web.Request) -> web.Response:
        await self._note_names(request)
        known, publisher = request.query.get("known", ""), self.publisher
        await publisher.newer(lambda: publisher.trust.version, known)
        text = publisher.trust_since(known) if "changes" in request.query else publisher.trust.text
        return web.Response(body=text, content_type="application/json")

    async def _note_names(self, request: web.Request) -> None:
        """Every member asks for the trust, so this learns the names that 0.1.0 gave out."""
        shown, member = certificate_of(request), _member(request)
        if shown and member not in self._noted:
            self._noted.add(member)
            record, joined = self._roster.host_names, self._roster.directory.joining
            is_old = shown.serial <= self._roster.unrecorded_up_to
            if is_old or member.site not in joined:
                try:
                    noting = asyncio.to_thread(record.note, member.site, shown.names)
                    await asyncio.wait_for(noting, _NOTE_SECONDS)
                except (Problem, TimeoutError):  # The trust is given with the database away, too.
                    self._noted.discard(member)

    async def get_directory(self, request: web.Request) -> web.Response:
        known, publisher = request.query.get("known", ""), self.publisher
        await publisher.newer(lambda: publisher.directory.version, known)
        return web.Response(body=publisher.directory.text, content_type="application/json")

    def _present(self) -> set[str]:
        directory = self._roster.directory
        return {member.site for member in directory.members} - {CENTRE, *directory.awaited}

    async def put_directory(self, request: web.Request) -> None:
        before, members = self._present(), self._roster.directory.members
        await self.change(self._roster.publish, await body(request, Directory))
        for site in sorted(self._present() - before):
            note(request, "join", site)
        for site in sorted(before - self._present()):
            note(request, "admin", f"removed {site}")
        staying = {one.site for one in self._roster.directory.members}
        await self.ledger.mark_removed({one.site for one in members} - staying)
        log.info("published a directory of %d services", len(self._roster.directory.members))

    async def patch_directory(self, request: web.Request) -> None:
        await self.change(self._roster.announce, await body(request, Directory))

    async def get_greeting(self, request: web.Request) -> Greeting:
        return Greeting(
            vo=self._node.me.vo,
            ca=self._node.config.ca,
            time=time.time(),
            generation=self._roster.trust.generation,
            oldest_generation=self._roster.trust.oldest_generation,
        )

    async def post_invitation(self, request: web.Request) -> InvitationSecret:
        order = await body(request, InvitationRequest)
        if order.site not in self._roster.directory.joining:
            raise BadInput(f"cannot invite {order.site}: it is not listed as a joining site")
        note(request, "admin", f"invited {order.site}")
        issued = await self.change(self._roster.invitations.issue, order.site, order.seconds)
        await self._note_issuer(request, "invitation", hashed(issued.secret))
        return issued

    async def _note_issuer(self, request: web.Request, kind: Kind, what: str) -> None:
        """Before a deputy is given anything, so that it can end with their removal."""
        if deputy := request[PRINCIPAL].deputy:
            await asyncio.to_thread(self._roster.deputies.note_issued, deputy, kind, what)

    async def delete_invitation(self, request: web.Request) -> None:
        await self.change(self._roster.invitations.withdraw, request.match_info["site"])

    async def post_redemption(self, request: web.Request) -> Certificate:
        order = await body(request, Redemption)
        chain = await self.change(self._roster.admit, order)
        log.info("%s has used its invitation", order.site)
        self._node.audit.note(Actor(order.site, request.remote or ""), "join", order.site)
        return Certificate(chain=chain, trust=self._roster.trust)

    async def post_readmission(self, request: web.Request) -> Chain:
        order = await body(request, AdminRenewal)
        chain = await asyncio.to_thread(self._roster.renew_admin, order)
        who = Actor(f"{order.site}/{OPERATOR}", request.remote or "")
        self._node.audit.note(who, "admin", "renewed their certificate")
        return Chain(chain=chain)

    async def post_arrival(self, request: web.Request) -> None:
        await self.change(self._roster.arrive, _member(request).site)

    async def post_departure(self, request: web.Request) -> None:
        await self.change(self._roster.depart, site := _member(request).site)
        log.info("%s has left", site)
        note(request, "admin", f"{site} left the VO")

    async def post_enrolment(self, request: web.Request) -> Certificate:
        order = await body(request, Enrolment)
        if _member(request).site not in (CENTRE, order.site):
            raise Refused(403, f"cannot certify {order} for the operator of another site")
        if request[PRINCIPAL].deputy and (
            order.site in self._roster.directory.joining or order.ref == self._node.me.ref
        ):
            raise Refused(403, f"cannot certify {order} for a deputy")
        is_person = order.service == OPERATOR or str(order).startswith(DEPUTY)
        if is_person or any(name.lower().endswith(TLS_SUFFIX) for name in order.names):
            raise BadInput(f"cannot certify {order}: it asks for a reserved name")
        identity = Identity(vo=self._node.me.vo, site=order.site, service=order.service)
        names = certificates.alternative_names(identity, order.names)
        record = self._roster.host_names
        ask = record.grant if _member(request).site == CENTRE else record.claim
        await asyncio.to_thread(ask, order.site, names, self._roster.directory.joining)
        issued = await self._certify(request, identity, order.request, names)
        await self._note_issuer(request, "certificate", str(identity))
        if request[PRINCIPAL].deputy:
            note(request, "admin", f"enrolled {identity}")
        return issued

    async def post_renewal(self, request: web.Request) -> Certificate:
        """Renew a certificate, with no name that it lacks, or that has become another's."""
        shown = certificate_of(request)
        assert shown is not None
        if request[PRINCIPAL].deputy:  # It would be in the lead's name.
            raise Refused(403, "cannot renew a deputy's certificate as a service's")
        order, member, names = await body(request, Renewal), _member(request), list(shown.names)
        if member.site in (joined := self._roster.directory.joining):
            allowed = self._roster.host_names.allowed
            names = await asyncio.to_thread(allowed, member.site, names, joined)
        return await self._certify(request, member, order.request, names)

    async def _certify(
        self, request: web.Request, identity: Identity, key: str, names: list[x509.GeneralName]
    ) -> Certificate:
        asker = None if request[PRINCIPAL].deputy else certificate_of(request)
        chain = await asyncio.to_thread(self._roster.certify, identity, key, names, asker)
        log.info("certified %s", identity)
        return Certificate(chain=chain, trust=self._roster.trust)

    async def post_token(self, request: web.Request) -> Token:
        order = await body(request, TokenRequest)
        who, name = request[PRINCIPAL], user_key(order.user)
        if who.deputy and name != who.user and as_lead(name) == f"{CENTRE}/{OPERATOR}":
            raise Refused(403, "cannot give a deputy a token in the name of another operator")
        if order.user == PROBE_USER:  # It is not put on record.
            return self._roster.token(order)
        token = await self.change(self._roster.token, order)
        await self._note_issuer(request, "token", token.id)
        note(request, "admin", f"gave {order.user} a token as {order.role}: {token.id}")
        return token

    async def get_tokens(self, request: web.Request) -> TokenList:
        return await asyncio.to_thread(self._roster.tokens.current)

    async def post_revocation(self, request: web.Request) -> TokenList:
        revoked = await self.change(self._roster.tokens.revoke, await body(request, TokenSelector))
        for token in revoked.tokens:
            note(request, "admin", f"revoked a token of {token.user}: {token.id}")
        return revoked

    async def forget_tokens(self) -> None:
        await asyncio.sleep(_FORGET_SECONDS)
        await self.change(self._roster.tokens.forget_expired)

    async def post_candidate(self, request: web.Request) -> Candidate:
        return await asyncio.to_thread(self._authority.candidate)

    async def put_authority(self, request: web.Request) -> None:
        await self.change(self._roster.rotate, (await body(request, Chain)).chain)
        note(request, "admin", "replaced the intermediate CA")

    async def get_authority(self, request: web.Request) -> RotationStatus:
        return await asyncio.to_thread(self._roster.rotation_status)

    async def post_retirement(self, request: web.Request) -> None:
        await self._retire(actor_of(request), self._roster.trust.generation)

    async def retire_when_unused(self) -> None:
        await self.publisher.until(lambda: self._roster.is_retiring)
        if self._roster.is_retiring:
            rotation_status = await asyncio.to_thread(self._roster.rotation_status)
            grace = _GRACE_SECONDS * self._node.caller.time_scale()
            await asyncio.sleep(0.5 if rotation_status.behind else grace)
            if self._roster.is_retiring and not rotation_status.behind:
                await self._retire(Actor(str(self._node.me), ""), rotation_status.generation)

    async def _retire(self, who: Actor, before: int) -> None:
        await self.change(self._roster.retire, before)
        self._node.audit.note(who, "admin", "retired the earlier intermediate CAs")


def _member(request: web.Request) -> Identity:
    identity = request[PRINCIPAL].member
    assert identity is not None
    return identity


async def main(node: Node) -> None:
    authority = Authority(node.home, node.records, node.config.ca)
    await authority.open()
    seconds = node.config.certificate_seconds
    lifetime = timedelta(seconds=seconds) if seconds else certificates.SERVICE_LIFETIME
    last = Trust.load_if_whole(node.home / TRUST)
    roster = Membership(
        node.records, node.me.vo, authority, lifetime, last, Provider.of(node.config)
    )
    roster.host_names.note(CENTRE, node.names)
    registry = Registry(node, roster, authority)
    operators = Operators(node, roster, registry.change)
    await operators.remove_restored()
    own = Credentials(node.home / IDENTITY / "tls")
    own.accept(await registry.renew(own.request()))
    node.present(own)
    node.ledger = registry.ledger
    await node.follow(registry)
    node.repeat_alone("forgetting expired tokens", registry.forget_tokens)
    node.repeat_alone("retiring the old intermediate CA", registry.retire_when_unused)
    readers = member() | reaching(CENTRE, role("admin"))

    def authority_expires() -> float:
        return authority.issuer.certificate.not_valid_after_utc.timestamp()

    node.metrics.gauge("authority_expiry_seconds", "Of the intermediate CA.", authority_expires)
    routes = registry.publisher.caught_up(
        [
            *operators.routes(),
            *await SignIns(node, roster, registry.change).open(),
            Route("POST", "/v1/enrolments", member(OPERATOR), registry.post_enrolment),
            Route("POST", "/v1/invitations", LEAD, registry.post_invitation),
            Route("DELETE", "/v1/invitations/{site}", LEAD, registry.delete_invitation),
            Route("POST", "/v1/redemptions", ANYONE, registry.post_redemption),
            Route("POST", "/v1/arrivals", member(OPERATOR), registry.post_arrival),
            Route("POST", "/v1/departures", member(OPERATOR), registry.post_departure),
            Route("PATCH", "/v1/directory", LEAD, registry.patch_directory),
            Route("POST", "/v1/renewals", member(), registry.post_renewal),
            Route("POST", "/v1/tokens", LEAD, registry.post_token),
            Route("GET", "/v1/tokens", LEAD, registry.get_tokens),
            Route("POST", "/v1/tokens/revocations", LEAD, registry.post_revocation),
            Route("POST", "/v1/readmissions", ANYONE, registry.post_readmission),
            Route("POST", "/v1/authority/candidate", LEAD_IN_PERSON, registry.post_candidate),
            Route("PUT", "/v1/authority", LEAD_IN_PERSON, registry.put_authority),
            Route("GET", "/v1/authority", LEAD, registry.get_authority),
            Route("POST", "/v1/authority/retirement", LEAD_IN_PERSON, registry.post_retirement),
            Route("PUT", "/v1/directory", LEAD, registry.put_directory),
        ]
    )
    await node.serve(
        [
            *routes,
            *registry.ledger.routes(),
            Route("GET", "/v1/greeting", ANYONE, registry.get_greeting),
            Route("GET", "/v1/trust", member(), registry.get_trust),
            Route("GET", "/v1/directory", readers, registry.get_directory),
        ],
        lambda: {
            "directory": roster.directory.listing,
            "awaited": roster.directory.awaited,
            "departed": roster.departed,
            "people": roster.admissions.people.version,
            "authority_expires": authority_expires(),
        },
    )
