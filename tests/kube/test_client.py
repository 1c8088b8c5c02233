"""How the client words a failure to reach the server."""

import asyncio
import socket

import pytest

from swarmbid.kube.auth import Login
from swarmbid.kube.client import Client
from swarmbid.kube.interface import ApiError
from swarmbid.kube.resources import PODS


def test_a_timeout_without_a_message_is_named(monkeypatch):
    async def time_out(*_):
        raise TimeoutError

    async def get(port):
        async with Client(Login(None, server=f"https://127.0.0.1:{port}")) as client:
            await client.get(PODS, ("default", "web"))

    monkeypatch.setattr(Client, "_authorize", time_out)
    with socket.create_server(("127.0.0.1", 0)) as server, pytest.raises(ApiError, match=r": timed out$"):
        asyncio.run(get(server.getsockname()[1]))
