"""The paths of DICOMweb, and its warnings."""

import re
from collections.abc import Iterable, Mapping
from itertools import accumulate
from typing import NamedTuple, Self

from aiohttp import web

from ..contract.attributes import UID_OF
from ..contract.errors import BadInput
from ..contract.part10 import is_uid
from ..runtime.proxies import PROXIES

ROOT = "/dicom-web"
URI_PATHS = ("/wado", f"{ROOT}/wado")
# The broker tells a site where its clients reach it, for the URLs of an answer.
ROOT_HEADER = "Tesela-Root"
# In a HEAD of an instance, asks for a digest that is the same in each lossless encoding.
CONTENT_HEADER = "Tesela-Content"
MAX_LISTED = 3000  # characters of the sites' names in one warning
RETRIEVE_PATHS = (
    "/studies/{study}",
    "/studies/{study}/series/{series}",
    "/studies/{study}/series/{series}/instances/{instance}",
)


class Resource(NamedTuple):
    """A study, a series or an instance. The levels below it are empty."""

    study: str = ""
    series: str = ""
    instance: str = ""

    @classmethod
    def of(cls, request: web.Request) -> Self:
        if request.path.endswith("/wado"):
            uids = [request.query.get(name, "") for name in ("studyUID", "seriesUID", "objectUID")]
            if request.query.get("requestType") != "WADO" or not all(uids):
                raise BadInput(
                    "cannot tell what is asked for",
                    "give requestType=WADO, studyUID, seriesUID and objectUID",
                )
            return cls.checked(*uids)
        return cls.checked(*(request.match_info.get(level, "") for level in cls._fields))

    @classmethod
    def checked(cls, *uids: str) -> Self:
        if not all(is_uid(uid) for uid in uids if uid):
            raise BadInput("cannot use that UID", "a UID is up to 64 digits and dots")
        return cls(*uids)

    @classmethod
    def of_instance(cls, attributes: Mapping[str, str]) -> Self:
        return cls.checked(*(attributes[uid] for uid in UID_OF.values()))

    @classmethod
    def at(cls, path: str) -> Self | None:
        pattern = r"/studies/([\d.]+)(?:/series/([\d.]+)(?:/instances/([\d.]+))?)?"
        found = re.fullmatch(pattern, path)
        return cls(*found.groups("")) if found else None

    @property
    def path(self) -> str:
        folders = zip(("studies", "series", "instances"), self, strict=True)
        return "".join(f"/{folder}/{uid}" for folder, uid in folders if uid)


def origin(request: web.Request) -> str:
    return request.app[PROXIES].origin_of(request)


def root_for(request: web.Request) -> str:
    own = origin(request) + request.path.partition(ROOT)[0] + ROOT
    return request.headers.get(ROOT_HEADER, own)


def warning(text: str) -> str:
    return f'299 tesela "{text}"'


def _listed(names: list[str]) -> str:
    """Clients and proxies refuse an answer whose header is too long."""
    fitting = sum(size <= MAX_LISTED for size in accumulate(len(name) + 2 for name in names))
    rest = len(names) - fitting
    return ", ".join([*names[:fitting], *([f"and {rest} more"] if rest else [])])


def site_warnings(missing: Iterable[str], withheld: Iterable[str] = ()) -> list[str]:
    """The missing sites come last, where the clients of 0.1.0 look for them."""
    lists = {"withheld": _listed(sorted(withheld)), "missing": _listed(sorted(missing))}
    return [warning(f"{kind} sites: {names}") for kind, names in lists.items() if names]
