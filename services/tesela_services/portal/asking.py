"""Asking the broker with the user's own token, so that it and each site judge the user."""

from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager

from aiohttp import ClientResponse, web

from ..contract.clients import SearchClient
from ..contract.errors import BadInput
from ..contract.names import NAME_PATTERN
from ..contract.part10 import is_uid
from ..contract.reports.query import ReportAnswer, ReportQuery
from ..contract.searches import Answer, Query
from ..runtime.access import role
from ..runtime.node import Node

READERS = role("reader")
AUTHORIZATION = web.RequestKey("authorization", str)
STUDY = f"/sites/{{site:{NAME_PATTERN[1:-1]}}}/studies/{{study}}"
_FOLDERS = {"study": "studies", "series": "series", "instance": "instances"}


def path_of(*uids: str) -> str:
    """Of a study, a series or an instance."""
    if not all(map(is_uid, uids)):
        raise BadInput("cannot use that UID", "a UID is up to 64 digits and dots")
    return "".join(f"/{name}/{uid}" for name, uid in zip(_FOLDERS.values(), uids, strict=False))


def asked_path(request: web.Request) -> str:
    return path_of(*(request.match_info[one] for one in _FOLDERS if one in request.match_info))


def _on_behalf(request: web.Request) -> Mapping[str, str]:
    return {"Authorization": request[AUTHORIZATION]}


class Broker:
    def __init__(self, node: Node) -> None:
        self._client = SearchClient(node.caller, node.config.needs["broker"])

    async def search(self, request: web.Request, query: Query) -> Answer:
        return await self._client.search(query, _on_behalf(request))

    async def reports(self, request: web.Request, query: ReportQuery) -> ReportAnswer:
        return await self._client.reports(query, _on_behalf(request))

    def retrieve(
        self, request: web.Request, path: str, accept: str
    ) -> AbstractAsyncContextManager[ClientResponse]:
        """From the site that the request's path names."""
        return self._client.caller.open(
            self._client.to,
            "GET",
            f"/sites/{request.match_info['site']}/dicom-web{path}",
            headers={**_on_behalf(request), "Accept": accept},
            deadline=None,
        )
