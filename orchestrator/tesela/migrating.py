"""A changed backend or engine: what was used before, waiting for the move, and letting go.

The site does the moving by itself, so a killed `up` loses nothing but the view of it.
"""

import time
from collections.abc import Callable, Iterable

from tesela_services.contract.clients import StorageClient
from tesela_services.contract.errors import Problem
from tesela_services.contract.names import Role
from tesela_services.contract.stores import Store

from .spec.load import Former, Spec
from .waiting import Vigil

_TELL_SECONDS = 2.0
_WHAT = {"objects": "objects copied and verified", "index": "changes in the new index"}


def with_history(spec: Spec, old: Spec) -> Spec:
    """With every store that may still hold something of a site."""
    former: list[Former] = []
    for name, site in spec.inventory.sites.items():
        before = old.inventory.sites.get(name)
        for role, stores in site.stores.items():
            was = (
                [Former(site=name, role=role, store=s) for s in before.stores[role]]
                if before
                else []
            )
            known = [one for one in old.former if (one.site, one.role) == (name, role)]
            wanted = {store.key for store in stores}
            former += {o.store.key: o for o in known + was if o.store.key not in wanted}.values()
    # A site that was removed keeps its data, and may come back.
    for name, site in old.inventory.sites.items():
        if name not in spec.inventory.sites:
            former += _all_of(name, site.stores.items())
    former += (one for one in old.former if one.site not in spec.inventory.sites)
    return spec.model_copy(update={"former": tuple(former)})


def without_history_of(site: str, spec: Spec) -> Spec:
    """For when the site's former stores have been deleted."""
    return spec.model_copy(update={"former": tuple(o for o in spec.former if o.site != site)})


def _all_of(site: str, stores: Iterable[tuple[Role, tuple[Store, ...]]]) -> list[Former]:
    return [Former(site=site, role=role, store=store) for role, its in stores for store in its]


async def await_move(storage: StorageClient, tell: Callable[[str], None]) -> None:
    """For as long as it makes headway."""
    site, vigil, told, last = storage.to.site, Vigil(), 0.0, ""
    while True:
        try:
            parts = {
                n: one for n, one in vars(await storage.migration()).items() if not one.finished
            }
            if not parts:
                return
            shown = ", ".join(f"{p.done:,} of {p.total:,} {_WHAT[n]}" for n, p in parts.items())
            problem = "; ".join(one.problem for one in parts.values() if one.problem)
            vigil.saw(shown, problem)
            news = f"{site}: {shown}" + (f"; {problem}" if problem else "")
            if news != last and time.monotonic() > told + _TELL_SECONDS:
                tell(news)
                told, last = time.monotonic(), news
        except Problem as away:
            problem = away.message
        remedy = "mend that, and it goes on by itself; the old copy is untouched"
        await vigil.pause(Problem(f"cannot migrate {site}: {problem}", remedy))
