"""The sites and attached archives that the broker knows, and asking them all at once."""

import heapq
import itertools
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from aiohttp import web

from ..contract.errors import Problem, Refused
from ..contract.fan_out import ask_each
from ..contract.files import Model
from ..contract.names import CENTRE, Address, Role
from ..runtime.access import Principal, Reader
from ..runtime.directory import DirectoryWatcher
from ..runtime.web import PRINCIPAL, actor_of

T = TypeVar("T")
M = TypeVar("M", bound=Model)

DEADLINE = 10.0
# What sites are sent in place of the header that came, if that had a provider's token.
AUTHORIZATION = web.RequestKey("authorization", str)


class Upstream(NamedTuple):
    """A site, or an archive. One that is attached to the broker is asked at its own port."""

    name: str
    address: Address
    prefix: str = ""  # before each path


class Sites:
    def __init__(self, directory: DirectoryWatcher, own: Address) -> None:
        self._directory, self._own = directory, own

    def all(self) -> dict[str, Upstream]:
        directory = self._directory.current
        if not directory.members:
            raise Refused(503, "cannot answer before the directory is published", "run `tesela up`")
        sites: dict[str, Address] = {m.site: m for m in directory.members if m.role == "archive"}
        holders = sites | {CENTRE: self._own}
        archives = {
            name: Upstream(name, holders[via], f"/pacs/{name}")
            for name, via in directory.archives.items()
            if via in holders
        }
        return {name: Upstream(name, address) for name, address in sites.items()} | archives

    def central(self, role: Role) -> Address:
        self.all()  # which refuses without a directory
        return next(one for one in self._directory.current.members if one.role == role)

    @property
    def ontology(self) -> Address:
        return self.central("templates")

    @property
    def groups(self) -> Mapping[str, Sequence[str]]:
        return self._directory.current.groups

    def chosen(
        self, caller: Principal, names: Sequence[str] = (), groups: Sequence[str] = ()
    ) -> list[Upstream]:
        """The upstreams named, or in the named groups, or else all; of what the caller may see."""
        upstreams, wanted = self.all(), set(names)
        if caller.member and not caller.role:
            # A site's own operator.
            caller = Principal(None, reach=frozenset([caller.member.site]))
        for name in names:
            caller.require(name)
            if name not in upstreams:
                raise Refused(
                    404,
                    f"cannot find a site or an archive called {name[:64]}",
                    "see `tesela status`",
                )
        for group in groups:
            if group not in self.groups:
                raise Refused(404, f"cannot find a group called {group[:64]}", "see the inventory")
        awaited = set(self._directory.current.awaited)
        grouped = {name for group in groups for name in self.groups[group]}
        pool = grouped & upstreams.keys() if groups or names else set(upstreams)
        present = (name for name in pool if upstreams[name].address.site not in awaited)
        wanted.update(filter(caller.reaches, present))
        # Sites first: where an archive has the same object, a site's copy is the one to trust.
        chosen = (upstreams[name] for name in wanted)
        return sorted(chosen, key=lambda upstream: (bool(upstream.prefix), upstream.name))

    def of_request(
        self, request: web.Request, names: Sequence[str] = (), groups: Sequence[str] = ()
    ) -> list[Upstream]:
        if "site" in request.match_info:
            names, groups = [request.match_info["site"]], ()
        return self.chosen(request[PRINCIPAL], names, groups)


def user_headers(request: web.Request, *more: str) -> dict[str, str]:
    """Headers that pass the user's token on, so that each site authorises the user itself."""
    names = ("Authorization", *more)
    own = {name: request.headers[name] for name in names if name in request.headers}
    if AUTHORIZATION in request:
        own["Authorization"] = request[AUTHORIZATION]
    return own | Reader(*actor_of(request)).headers


async def ask_all(
    upstreams: Sequence[Upstream], ask: Callable[[Upstream], Awaitable[T]]
) -> tuple[dict[Upstream, T], dict[str, str]]:
    """Ask all at once. Returns the answers, and the reason for each that gave none."""
    missing: dict[str, str] = {}
    answers: dict[Upstream, T] = {}

    async def one(upstream: Upstream) -> None:
        try:
            answers[upstream] = await ask(upstream)
        except Problem as problem:
            missing[upstream.name] = problem.message

    await ask_each(one, upstreams)
    return {p: answers[p] for p in upstreams if p in answers}, dict(sorted(missing.items()))


def merged(
    answers: Mapping[Upstream, Sequence[M]], order: Callable[[M], Any], start: int, end: int
) -> list[M]:
    """One page of sorted answers. A site speaks for itself only, whatever name it gives."""
    labelled = ([(row, upstream.name) for row in rows] for upstream, rows in answers.items())
    page = itertools.islice(heapq.merge(*labelled, key=lambda pair: order(pair[0])), start, end)
    return [row.model_copy(update={"site": name}) for row, name in page]
