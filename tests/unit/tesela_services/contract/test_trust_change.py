"""A service follows the registry by its changes, and ends up with the very same trust."""

import asyncio

from hypothesis import given
from hypothesis import strategies as st

from tesela_services.contract.clients import RegistryClient
from tesela_services.contract.messages import Trust, TrustChange


def by_site(values):
    entries = st.dictionaries(
        st.sampled_from(["a", "a/*", "b", "c-1", "centre/operator-x"]), values
    )
    return entries.map(lambda found: dict(sorted(found.items())))


TRUSTS = st.builds(
    Trust,
    token_key=st.sampled_from(["one", "two"]),
    revoked=by_site(st.integers(0, 2)),
    revoked_tokens=st.lists(st.sampled_from("xy")).map(tuple),
    groups=by_site(st.lists(st.sampled_from("ab")).map(tuple)),
    admins=by_site(st.sampled_from("kl")),
    time_scale=st.integers(1, 2),
)


def sent(message):
    return TrustChange.model_validate_json(message.model_dump_json())


@given(TRUSTS, TRUSTS)
def test_a_change_or_the_whole_leads_to_the_same_version(old, new):
    for message in (TrustChange.between(old, new), new):
        assert sent(message).applied_to(old).version == new.version


def test_a_change_does_not_grow_with_the_sites():
    def size(sites):
        old = Trust(token_key="k", admins={f"s{n:04}": "key" for n in range(sites)})
        new = old.model_copy(update={"revoked": {"s0001/*": 7}})
        return len(TrustChange.between(old, new).model_dump_json())

    assert size(1000) == size(10)


def test_a_change_that_leads_elsewhere_is_dropped_for_the_whole():
    ours, theirs = Trust(token_key="k"), Trust(token_key="k", revoked={"a/*": 1})

    class Registry:
        async def ask(self, kind, *_, **__):
            return TrustChange.between(theirs, theirs) if kind is TrustChange else theirs

    assert asyncio.run(RegistryClient(Registry(), None).trust(ours)) == theirs
