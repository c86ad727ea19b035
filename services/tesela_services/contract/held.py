"""Held objects and the way back from a pseudonym, as a site tells them to its own admin."""

from collections.abc import AsyncIterator
from typing import Literal, TypeVar

from pydantic import Field

from .clients import Client
from .errors import Refused, Unreachable
from .files import Model
from .names import Uid

M = TypeVar("M", bound=Model)
Verdict = Literal["release", "mask", "drop"]
MAX_NAMED = 100_000
WAY_BACK = "patients.sqlite"


class Identity(Model):
    pseudonym: str
    patient_id: str = ""
    name: str = ""
    birth_date: str = ""


class Selection(Model):
    uids: list[Uid] = Field([], max_length=MAX_NAMED)  # of instances, series or studies; none: all


class HeldObject(Model):
    instance: str
    series: str
    study: str
    patient: str  # the pseudonym
    kind: str  # its SOP class, in words
    reason: str
    identified: bool  # it could not be de-identified, and is as it came


class HeldObjects(Model):
    objects: list[HeldObject]


class Review(Model):
    verdict: Verdict
    instances: list[Uid] = Field(min_length=1, max_length=MAX_NAMED)


class Reviewed(Model):
    instance: str
    problem: str = ""  # why it stays held
    regions: int = 0  # that were masked


class Look(Model):
    instance: Uid
    masked: bool = False


class View(Model):
    """What an object shows."""

    frames: int = 0
    pictures: dict[int, str] = {}  # by frame: PNG in base64
    document: str = ""  # an embedded one, in base64
    media_type: str = ""  # the document's
    problem: str = ""  # why there is nothing to show


class HeldClient(Client):
    async def objects(self, uids: list[str]) -> list[HeldObject]:
        return (await self._ask(HeldObjects, "/v1/held", Selection(uids=uids))).objects

    async def new_uids(self, uids: list[str]) -> list[str]:
        """What de-identification makes of each. One that it has made stays as it is."""
        return (await self._ask(Selection, "/v1/new-uids", Selection(uids=uids))).uids

    async def view(self, look: Look) -> View:
        return await self.caller.ask(View, self.to, "POST", "/v1/held/view", look, deadline=600)

    async def review(self, review: Review) -> AsyncIterator[Reviewed]:
        """The answer has a line for each object, and empty ones while the site works."""
        data, left = review.model_dump_json().encode(), len(review.instances)
        async with self.caller.open(
            self.to, "POST", "/v1/held/review", data=data, deadline=None
        ) as response:
            async for line in response.content:
                if line.strip():
                    left -= 1
                    yield Reviewed.model_validate_json(line)
        if left:
            raise Unreachable(f"the answer of {self.to} broke off", "run this again")

    async def identity(self, pseudonym: str) -> Identity:
        return await self._ask(Identity, "/v1/identity", Identity(pseudonym=pseudonym))

    async def _ask(self, answer: type[M], path: str, asked: Model) -> M:
        site = self.to.site
        try:
            return await self.caller.ask(answer, self.to, "POST", path, asked)
        except Refused as refusal:
            if refusal.status == 403:
                raise Refused(
                    403, refusal.message, f"ask the admin of {site} to run this"
                ) from None
            if refusal.status in (404, 405) and not refusal.remedy:
                raise Refused(404, f"the Tesela of {site} cannot do this", "upgrade it") from None
            raise
