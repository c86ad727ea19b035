"""Making and looking up datasets, at the broker."""

import contextlib
from collections.abc import AsyncIterator

from tesela_services.contract.caller import NO_ROUTE
from tesela_services.contract.datasets.client import DatasetsClient
from tesela_services.contract.datasets.messages import Dataset, Listing, Order, checked_reference
from tesela_services.contract.errors import BadInput, Problem, Refused
from tesela_services.contract.names import CENTRE

from ..reader import Reader
from ..search import blaming_input


@contextlib.asynccontextmanager
async def broker_of(reader: Reader) -> AsyncIterator[DatasetsClient]:
    if (broker := await reader.searcher(())).site != CENTRE:
        raise BadInput(
            "cannot use datasets as a site's admin: they are kept for the VO's users",
            "ask the lead for a token, and run `tesela login URL`",
        )
    with blaming_input(404):
        try:
            yield DatasetsClient(reader.caller, broker)
        except Refused as refusal:
            if refusal.status in NO_ROUTE and not refusal.remedy:
                raise Problem(
                    "cannot use datasets: the VO's broker is too old", "ask the lead to upgrade"
                ) from None
            raise


async def create(reader: Reader, order: Order) -> Dataset:
    await reader.sources(order.query.sites)
    async with broker_of(reader) as broker:
        return await broker.create(order)


async def listing(reader: Reader) -> Listing:
    async with broker_of(reader) as broker:
        return await broker.listing()


async def look_up(reader: Reader, reference: str) -> Dataset:
    async with broker_of(reader) as broker:
        return await broker.get(checked_reference(reference))
