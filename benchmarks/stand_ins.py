"""Light stand-ins for joined sites, hundreds to a process.

Each joins by an invitation, has a certificate for each service, and runs the real link. Through its
tunnel, each of its four services follows the registry. Its storage and key server answer for their
status, and storage answers a search with one study. They store nothing.
"""

import asyncio
import gc
import json
import logging
import random
from collections import Counter
from functools import partial
from types import SimpleNamespace

from aiohttp import web

from tesela.planning.routing import through_link
from tesela_services import __version__
from tesela_services.contract import certificates
from tesela_services.contract.caller import Caller, Endpoint
from tesela_services.contract.clients import WATCH_SECONDS, RegistryClient
from tesela_services.contract.messages import MAX_KEY_HOLDERS, Redemption, Sharing, Status
from tesela_services.contract.names import CENTRE, Address, Ref
from tesela_services.contract.searches import Answer, Match
from tesela_services.link.service import Link
from tesela_services.runtime.asyncio_internals import share_tls_buffers
from tesela_services.runtime.node import Node
from tesela_services.runtime.process import allow_many_files

HOST = "127.0.0.1"
SERVICES = ("storage", "keyserver", "indexer", "link")
REGISTRY = Address(site=CENTRE, service="registry", host="", port=0)
SLOW_SECONDS = 60


def name_of(number):
    return f"s{number}"


class _Link(Link):
    async def _show_renewals(self, *_):
        """Nothing is renewed here, and a thousand of these would look four times a second."""


class StandIn:
    def __init__(self, number, vo, ca, relay_port, folder):
        self.name, self._number, self._vo, self._ca = name_of(number), number, vo, ca
        self._relay = Address(site=CENTRE, service="relay", host=HOST, port=relay_port)
        (folder := folder / self.name).mkdir()
        self._folder, self._callers = folder, []
        self.is_slow, self.trusts = False, {}
        first = number - number % MAX_KEY_HOLDERS
        self._ring = [name_of(first + n) for n in range(MAX_KEY_HOLDERS)]  # who share their keys

    def _tls(self, service, server=False):
        files = (self._folder / f"{service}.{kind}" for kind in ("chain", "key"))
        return certificates.tls_context(self._ca, *files, server=server)

    def _caller(self, tls, port=None):
        async def route(_):
            return Endpoint(HOST, port or self._relay.port, is_queued=bool(port))

        self._callers.append(caller := Caller(self._vo, tls, route))
        return caller

    def _request(self, service):
        (self._folder / f"{service}.key").write_bytes(
            certificates.key_pem(key := certificates.new_key())
        )
        return certificates.request_for(key)

    async def enrol(self, secret):
        anybody = self._caller(certificates.tls_context(self._ca, None, None, server=False))
        order = Redemption(site=self.name, secret=secret, request=self._request("operator"))
        issued = await RegistryClient(anybody, REGISTRY).redeem(order)
        (self._folder / "operator.chain").write_text(issued.chain)
        registry = RegistryClient(self._caller(self._tls("operator")), REGISTRY)
        for service in SERVICES:
            ref = Ref(site=self.name, service=service)
            issued = await registry.enrol(ref, self._request(service), ())
            (self._folder / f"{service}.chain").write_text(issued.chain)
        await registry.arrive()
        while self._callers:
            await self._callers.pop().close()

    async def prepare(self, server, by_port):
        """Returns what starts each part of its work."""
        loop, offers = asyncio.get_running_loop(), []
        for service in SERVICES[:2]:
            listener = await loop.create_server(server, HOST, 0, ssl=self._tls(service, True))
            by_port[port := listener.sockets[0].getsockname()[1]] = self, service
            offers.append(Address(site=self.name, service=service, host=HOST, port=port))
        node = SimpleNamespace(
            me=SimpleNamespace(vo=self._vo, site=self.name),
            config=SimpleNamespace(
                needs={"relay": self._relay}, offers=offers, settings={}, run_by=self.name
            ),
            home=self._folder,
            trust=SimpleNamespace(client_tls=(tls := self._tls("link"))),
            caller=self._caller(tls),
            _tasks=[],
        )
        self.link, self._node = _Link(node), node
        out = (await asyncio.start_server(self.link.outbound, HOST, 0)).sockets[0].getsockname()[1]
        followers = (partial(self._follow, s, self._caller(self._tls(s), out)) for s in SERVICES)
        return [partial(Node.repeat, node, "", work) for work in (self.link.hold, *followers)]

    async def _follow(self, service, caller):
        """It keeps only the version, which the registry tells with each change."""
        while self.link.trouble:  # A real one would go on asking its own link, on its own cores.
            await asyncio.sleep(random.uniform(1, 2))
        path = f"/v1/trust?known={self.trusts.get(service, self.first_trust)}&changes=1"
        told = json.loads(await caller.send(REGISTRY, "GET", path, deadline=WATCH_SECONDS + 10))
        if "leads_to" in told:
            self.trusts[service] = told["leads_to"]
        else:
            self.trusts[service] = (await RegistryClient(caller, REGISTRY).trust()).version

    def status(self, service):
        trust = self.trusts.get(service, self.first_trust)
        if service == "keyserver":
            return Status(version=__version__, trust=trust, held=[f"{s}/01" for s in self._ring])
        holders = [through_link(Ref(site=one, service="keyserver")) for one in self._ring]
        sharing = Sharing(id="01", threshold=2, holders=holders)
        return Status(version=__version__, trust=trust, sharing=sharing, objects=1)

    async def search(self):
        await asyncio.sleep(SLOW_SECONDS if self.is_slow else 0)
        study = {"StudyInstanceUID": f"2.25.{self._number}", "PatientID": self.name}
        return Answer(matches=[Match(site=self.name, attributes=study | {"StudyDate": "20200101"})])


class Crowd:
    """The stand-ins of one process. Its methods are the orders that it takes."""

    def __init__(self, *common):
        self._common, self._sites, self._by_port = common, [], {}

    async def enrol(self, secrets):
        for number, secret in secrets.items():
            self._sites.append(site := StandIn(number, *self._common))
            await site.enrol(secret)

    async def start(self, trust):
        server = web.Server(self._answer, access_log=None, keepalive_timeout=75)
        starts = []
        for site in self._sites:
            site.first_trust = trust
            starts += await site.prepare(server, self._by_port)
        for start in starts:
            start()

    async def _answer(self, request):
        site, service = self._by_port[request.get_extra_info("sockname")[1]]
        await request.read()
        if request.path not in ("/v1/status", "/v1/search"):
            return web.Response(status=404)
        answer = await site.search() if request.path == "/v1/search" else site.status(service)
        return web.Response(text=answer.model_dump_json(), content_type="application/json")

    async def slow(self, names):
        for site in self._sites:
            site.is_slow = site.name in names

    async def linked(self):
        return sum(not site.link.trouble for site in self._sites)

    async def trusts(self):
        each = (site.trusts.get(one, site.first_trust) for site in self._sites for one in SERVICES)
        return Counter(each)


def serve(orders, *common):
    """Carries out each order that comes through the pipe, and sends back its result."""

    async def obey():
        crowd = Crowd(*common)
        while True:
            name, *arguments = await asyncio.to_thread(orders.recv)
            orders.send(await getattr(crowd, name)(*arguments))

    allow_many_files()
    share_tls_buffers()
    gc.set_threshold(100_000)  # A real site's collector does not go through 249 other sites.
    logging.disable(logging.ERROR)
    asyncio.run(obey())
