import os
import ssl
import subprocess
import sys

FETCH = """
import asyncio, sys
from tesela.loading import import_aiohttp
import_aiohttp()
import aiohttp

async def fetch():
    async with aiohttp.ClientSession() as session, session.get(sys.argv[1]) as answer:
        print(answer.status)
asyncio.run(fetch())
"""


def test_aiohttp_still_trusts_the_systems_store_and_nothing_else(shared):
    def fetch(store):
        command = [sys.executable, "-c", FETCH, shared.url("centre/broker") + "/health"]
        environment = os.environ | {"SSL_CERT_FILE": str(store)}
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    assert fetch(shared.state / "trust/ca.pem").stdout == "200\n"
    assert ssl.SSLCertVerificationError.__name__ in fetch(os.devnull).stderr
