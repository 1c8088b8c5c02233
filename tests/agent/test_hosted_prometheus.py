"""A Prometheus that needs a token, a tenant and a certificate authority of its own."""

import base64
import json
import ssl

import pytest

from hack.cluster import pki
from hack.cluster.objects import manifest
from hack.cluster.release import NAMESPACE
from tests.agent.test_private_terms import terms_message
from tests.agent.test_prometheus import ONE, ask
from tests.cluster.prometheus import serve
from tests.cluster.world import World

TOKEN = "not-a-secret"


@pytest.fixture
def hosted(tmp_path):
    pki.create(tmp_path, {"127.0.0.1"})
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "server.crt", tmp_path / "server.key")
    server = serve(lambda _: (200, {}, json.dumps(ONE)), tls)
    server.url, server.ca = f"https://127.0.0.1:{server.server_port}", (tmp_path / "ca.crt").read_text()
    yield server
    server.shutdown()


def test_a_server_of_an_unknown_authority_gets_no_token(hosted):
    assert "cannot reach" in ask(hosted.url, "1", environment={"SWARMBID_PROMETHEUS_TOKEN": TOKEN})
    assert hosted.logins == []


def test_with_a_username_the_token_is_its_password(hosted):
    given = {"TOKEN": f"{TOKEN}\n", "USERNAME": "123", "CA": hosted.ca}
    assert ask(hosted.url, "1", environment={f"SWARMBID_PROMETHEUS_{n}": v for n, v in given.items()}) == 1
    assert hosted.logins == [(f"Basic {base64.b64encode(f'123:{TOKEN}'.encode()).decode()}", None)]


def test_the_charts_values_reach_the_server_and_only_consent_copies_the_token(new_cluster, hosted):
    cluster = new_cluster()
    cluster.api.create(manifest("v1", "Secret", "metrics", NAMESPACE, stringData={"token": TOKEN}))
    values = {"url": hosted.url, "tokenSecret": "metrics", "tenant": "team-$(A)", "ca": hosted.ca}
    cluster.install("pooled", {"prometheus": values})
    world = World(cluster)
    world.add_capacity("east", termsFrom={"prometheus": {"price": "1"}})
    assert terms_message(world, "east", "TermsRead") == "read price from Prometheus"
    assert cluster.api.list("Secret", "east") == []

    cluster.install("per-namespace", {"prometheus": values | {"ownersMayReadToken": True}})
    world.add_capacity("west", termsFrom={"prometheus": {"price": "1"}})
    assert terms_message(world, "west", "TermsRead") == "read price from Prometheus"
    assert set(hosted.logins) == {(f"Bearer {TOKEN}", "team-$(A)")}
