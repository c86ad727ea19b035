import heapq
import itertools

from aiohttp import web

from ..contract.clients import SearchClient
from ..contract.errors import BadInput
from ..contract.messages import MAX_WINDOW, Answer, Match, Query
from ..contract.names import OPERATOR
from ..dicom import dimse, qido
from ..dicom.resources import RETRIEVE_PATHS, ROOT
from ..runtime.access import member, role
from ..runtime.directory import Following
from ..runtime.node import Node
from ..runtime.web import Route
from .retrieval import Retrieval
from .sites import DEADLINE, Sites, ask_all, on_behalf


def _order(match: Match) -> tuple[list[int], str]:
    """As every site sorts: the latest study first, then by UID."""
    date = match.attributes.get("StudyDate", "")
    return [*(-ord(digit) for digit in date), 0], match.attributes.get("StudyInstanceUID", "")


async def main(node: Node) -> None:
    directory = Following(node, await node.join())
    sites = Sites(directory)

    async def search(request: web.Request, query: Query) -> Answer:
        """Any site may fill the page, so each gives its first offset + limit matches."""
        end = query.offset + query.limit
        if end > MAX_WINDOW + 1:
            raise BadInput(f"cannot page past {MAX_WINDOW} results", "narrow the search")
        each = query.model_copy(update={"offset": 0, "limit": end, "sites": ()})
        answers, missing = await ask_all(
            sites.chosen(request, query.sites),
            lambda site: SearchClient(node.caller, site).search(each, on_behalf(request), DEADLINE),
        )
        # A site speaks for itself only, whatever name it puts in its answer.
        labelled = (
            [Match(site=site.site, attributes=match.attributes) for match in answer.matches]
            for site, answer in answers.items()
        )
        merged = heapq.merge(*labelled, key=_order)
        return Answer(
            matches=list(itertools.islice(merged, query.offset, end)), missing_sites=missing
        )

    readers, retrieval, routes = (
        role("reader") | member(OPERATOR),
        Retrieval(node.caller, sites),
        [],
    )
    for prefix in ("", "/sites/{site}"):
        routes += qido.routes(readers, search, lambda site: f"/sites/{site}{ROOT}", prefix)
        routes += [
            Route("GET", prefix + ROOT + p, readers, retrieval.handle) for p in RETRIEVE_PATHS
        ]
    dimse.listen(node.config)
    await node.serve(routes, directory.facts)
