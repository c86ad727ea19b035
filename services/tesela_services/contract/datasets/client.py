"""The routes of datasets, at the broker."""

import hashlib
from collections.abc import AsyncIterator, Mapping
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field

from aiohttp import ClientResponse

from ..clients import Client
from ..errors import Problem, Refused, Withheld
from .messages import ROOT, Dataset, Listing, Member, Members, Order, Part, State

_DEADLINE = 60
_AS_STORED = "application/dicom; transfer-syntax=*"


@dataclass(frozen=True)
class DatasetsClient(Client):
    headers: Mapping[str, str] = field(default_factory=dict)

    async def create(self, order: Order) -> Dataset:
        return await self.ask_slowly(Dataset, ROOT, order, self.headers)

    async def listing(self) -> Listing:
        return await self.caller.ask(Listing, self.to, "GET", ROOT, headers=self.headers)

    async def get(self, reference: str) -> Dataset:
        path = f"{ROOT}/{reference}"
        text = await self.caller.send(
            self.to, "GET", path, headers=self.headers, deadline=_DEADLINE
        )
        return Dataset.parse(text, f"the dataset {reference}")

    async def pages(self, dataset: Dataset, part: Part) -> AsyncIterator[Members]:
        """Ends with an error if they are not what the centre has on record."""
        if not (part.state == "present" and part.tally and part.tally.instances):
            return
        path, digest = f"/sites/{part.site}{ROOT}/{dataset.id}/objects", hashlib.sha256()
        offset: int | None = 0
        is_told = True
        while offset is not None:
            page = await self.caller.ask(
                Members,
                self.to,
                "GET",
                f"{path}?offset={offset}",
                headers=self.headers,
                deadline=_DEADLINE,
            )
            digest.update(b"".join(one.line for one in page.objects))
            is_told, offset = is_told and all(one.sha256 for one in page.objects), page.next
            yield page
        if is_told and digest.hexdigest() != part.digest:
            raise Problem(f"the list of objects at {part.site} is not the one that was frozen")

    def retrieve(
        self, site: str, member: Member, below: str = "", accept: str = _AS_STORED
    ) -> AbstractAsyncContextManager[ClientResponse]:
        path, headers = f"/sites/{site}{member.path}{below}", {**self.headers, "Accept": accept}
        return self.caller.open(self.to, "GET", path, headers=headers, deadline=None)


def state_after(failure: Problem) -> State:
    """Of an object that could not be retrieved."""
    if isinstance(failure, Withheld):
        return "withheld"
    return "withdrawn" if isinstance(failure, Refused) and failure.status == 404 else "away"
