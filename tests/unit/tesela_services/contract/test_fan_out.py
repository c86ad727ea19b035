import asyncio

from tesela_services.contract import fan_out


def test_only_so_many_are_asked_at_once_and_answers_keep_their_order():
    asked, most = set(), []

    async def ask(number):
        asked.add(number)
        most.append(len(asked))
        await asyncio.sleep(0)
        asked.remove(number)
        return -number

    assert asyncio.run(fan_out.ask_each(ask, range(1000))) == [-n for n in range(1000)]
    assert max(most) == fan_out.AT_ONCE


def test_slow_ones_let_the_rest_go_ahead(monkeypatch):
    monkeypatch.setattr(fan_out, "AT_ONCE", 2)
    monkeypatch.setattr(fan_out, "SLOW_SECONDS", 0.01)

    async def all_asked():
        barrier = asyncio.Barrier(7)  # Nobody answers until all have been asked.
        return await asyncio.wait_for(fan_out.ask_each(lambda _: barrier.wait(), range(7)), 30)

    assert sorted(asyncio.run(all_asked())) == list(range(7))
