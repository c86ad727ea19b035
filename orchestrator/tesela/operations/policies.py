"""The workflows of `tesela policy show` and `apply`."""

import asyncio
from pathlib import Path

from tesela_services.contract.errors import BadInput, Problem
from tesela_services.contract.fan_out import ask_each
from tesela_services.contract.messages import Status
from tesela_services.contract.names import CENTRE

from ..deploy.policies import await_encryption, confirm_policies, send_policy
from ..deploy.progress import Progress
from ..federation.client import VoClient
from ..federation.federation import opened, stored_desired, with_client
from ..planning.desired import Desired
from ..spec.policy import PolicyKeys
from ..state import transitions
from ..state.home import Home
from .inventory_editor import InventoryEditor


async def site_statuses(
    client: VoClient, site: str | None
) -> tuple[dict[str, Status], dict[str, str]]:
    """Of one site, or of all that have joined; and why others gave none."""
    desired = client.desired
    sites = [desired.known_site(site)] if site else desired.sites
    absent = set() if site else await client.awaited_sites()
    found: dict[str, Status | None] = dict.fromkeys(one for one in sites if one not in absent)
    missing: dict[str, str] = {}

    async def ask(name: str) -> None:
        try:
            found[name] = await client.storage(name).status()
        except Problem as problem:
            missing[name] = problem.message

    await ask_each(ask, found)
    return {name: status for name, status in found.items() if status}, missing


def own_site(desired: Desired, site: str | None) -> str:
    """The site that is named, or else the only one that this operator runs."""
    own = [name for name, archive in desired.with_role("archive").items() if archive.managed]
    if site is None and len(own) != 1:
        remedy = f"add --site with one of: {', '.join(own)}" if own else "add one first"
        raise BadInput("cannot tell which site is meant", remedy)
    if (name := desired.known_site(site or own[0])) not in own:
        raise BadInput(f"the policy of {name} is its own admin's", "ask them to apply it")
    return name


def apply_policy(
    home: Home, site: str | None, keys: PolicyKeys, inventory: Path | None, progress: Progress
) -> str:
    """It needs only the site, and changes nothing else. Returns the site's name."""
    with home.locked(progress.waiting):
        state, site = home.require(), own_site(stored_desired(home), site)
        state.spec.with_policies({site: keys}).require_encryptable()
        editor = None
        # Else the next `up` of that file would undo it.
        if state.spec.own_place == CENTRE and (inventory or state.inventory_file):
            editor = InventoryEditor(home, inventory)
            if editor.spec.policies.get(site, keys) != keys:
                editor.replace("sites", site, "policy", value=keys.written or None)
        asyncio.run(_confirm(home, site, keys, progress))
        if editor:
            editor.save()
        transitions.set_policy(home, site, keys)
        try:
            with_client(home, send_policy, site)
        except Problem as problem:
            raise Problem(
                f"the policy is saved, but not in force at {site}: {problem.message}",
                "run `tesela up`, which applies it",
            ) from None
        if keys.encrypt_index and (left := with_client(home, await_encryption, site)):
            progress.warn(f"{site} is not wholly encrypted yet, and goes on by itself: {left}.")
    return site


async def _confirm(home: Home, site: str, keys: PolicyKeys, progress: Progress) -> None:
    state = home.require()
    async with opened(home, state.spec.with_policies({site: keys})) as federation:
        desired, (found, _) = federation.desired, await site_statuses(federation.client, site)
    confirm_policies(state, desired, {desired.archive(site).ref: found.get(site)}, progress)
    after = state.spec.with_policies({site: keys}).inventory.sites[site]
    if after.needs_ocr and not state.spec.inventory.sites[site].needs_ocr:
        progress.warn(f"Run `tesela up` to give {site} OCR. Without it, images stay held.")
