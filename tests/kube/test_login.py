"""The command logs in as the real kubectl does: each case asks the API server who both of them are."""

import asyncio
import contextlib
import json
import os
import select
import socket
import socketserver
import subprocess
import sys
import threading

import pytest

from hack.cluster.pki import embedded
from hack.cluster.programs import program
from swarmbid.kube.auth import Login
from swarmbid.kube.client import Client
from swarmbid.kube.kubeconfig import LoginError, pod_context
from swarmbid.kube.proxy import proxy_for
from swarmbid.kube.resources import Resource, creation
from tests.cli.commands import run

WHO_AM_I = """
import json, typer
from swarmbid.cli.failure import reported
from swarmbid.kube.resources import Resource, creation
from swarmbid.planner.cluster import read_cluster

async def ask(cluster):
    reviews = Resource("authentication.k8s.io/v1", "SelfSubjectReview", "selfsubjectreviews")
    return await cluster.client.send(creation(reviews, reviews.body({"name": "me"})))

@typer.run
def main():
    with reported():
        print(json.dumps(read_cluster(ask, None, None, None)))
"""
EXEC_VERSION = "client.authentication.k8s.io/v1"
TENANT = "system:serviceaccount:default:default"


class Workstation:
    """A home folder with kubeconfigs for the test's cluster."""

    def __init__(self, cluster, folder):
        self.cluster, self.folder = cluster, folder
        self.token = cluster.api.token("default", "default")
        self.admin = {
            "client-certificate": str(cluster.pki / "admin.crt"),
            "client-key": str(cluster.pki / "admin.key"),
        }

    def kubeconfig(self, user, name="only", **cluster):
        trust = {
            "server": self.cluster.server,
            "certificate-authority-data": embedded(self.cluster.pki / "ca.crt"),
        }
        config = {
            "clusters": [{"name": name, "cluster": trust | cluster}],
            "users": [{"name": name, "user": user}],
            "contexts": [{"name": name, "context": {"cluster": name, "user": name}}],
            "current-context": name,
        }
        path = self.folder / "configs" / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps({"apiVersion": "v1", "kind": "Config"} | config))
        return path

    def plugin(self, script, **fields):
        path = self.folder / "configs" / "plugin"
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o700)
        return {
            "exec": {"apiVersion": EXEC_VERSION, "command": "./plugin", "interactiveMode": "Never"} | fields
        }

    def ask(self, *kubeconfigs, **variables):
        """The finished processes of kubectl and of swarmbid."""
        assert any(path.exists() for path in kubeconfigs)
        inherited = {name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ}
        env = inherited | {"HOME": str(self.folder), "KUBECONFIG": os.pathsep.join(map(str, kubeconfigs))}
        commands = [program("kubectl"), "auth", "whoami", "-o", "json"], [sys.executable, "-c", WHO_AM_I]
        options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "cwd": self.folder}
        return [subprocess.run(command, env=env | variables, **options) for command in commands]

    def user(self, *kubeconfigs, **variables):
        runs = self.ask(*kubeconfigs, **variables)
        assert [each.returncode for each in runs] == [0, 0], [each.stderr for each in runs]
        theirs, ours = (json.loads(each.stdout)["status"]["userInfo"] for each in runs)
        assert ours == theirs
        return ours


def prints(**status):
    credential = {"apiVersion": EXEC_VERSION, "kind": "ExecCredential", "status": status}
    return f"cat <<'END'\n{json.dumps(credential)}\nEND"


@pytest.fixture
def station(cluster, tmp_path):
    return Workstation(cluster, tmp_path)


@pytest.fixture
def tunnel(cluster):
    """An HTTP proxy that leads to the test's API server, whatever is asked for. It lists what was."""
    asked = []

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            asked.append(self.rfile.readline().split()[1].decode())
            while self.rfile.readline().strip():
                pass
            address = cluster.settings.host, cluster.settings.api_port
            with socket.create_connection(address) as server, contextlib.suppress(OSError):
                self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
                other = {server: self.connection, self.connection: server}
                while data := (ready := select.select(list(other), [], [])[0][0]).recv(65536):
                    other[ready].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as proxy:
        threading.Thread(target=proxy.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{proxy.server_address[1]}", asked
        proxy.shutdown()


def test_of_several_files_the_first_wins(station):
    staging, production = (
        station.kubeconfig({"token": station.token}, "a"),
        station.kubeconfig(station.admin, "b"),
    )
    assert station.user(station.folder / "missing", staging, production)["username"] == TENANT
    assert station.user(production, staging)["username"] == "admin"


def test_paths_are_relative_to_their_kubeconfig(station):
    kubeconfig = station.kubeconfig({"tokenFile": "token"})
    kubeconfig.with_name("token").write_text(station.token + "\n")
    assert station.user(kubeconfig)["username"] == TENANT


def test_it_acts_as_another_user(station):
    other = {
        "as": "jo",
        "as-uid": "7",
        "as-groups": ["a", "b"],
        "as-user-extra": {"example.com/x": ["1", "2"]},
    }
    user = station.user(station.kubeconfig(station.admin | other))
    assert (user["username"], user["groups"][:2]) == ("jo", ["a", "b"])


def test_a_plugin_may_give_a_token_or_a_certificate(station):
    assert station.user(station.kubeconfig(station.plugin(prints(token=station.token))))["username"] == TENANT
    certificate, key = ((station.cluster.pki / f"admin.{kind}").read_text() for kind in ("crt", "key"))
    plugin = station.plugin(prints(clientCertificateData=certificate, clientKeyData=key))
    assert station.user(station.kubeconfig(plugin))["username"] == "admin"


def test_requests_use_a_plugins_new_certificate_once_the_old_one_has_expired(station):
    def plugin_for(user, **fields):
        certificate, key = ((station.cluster.pki / f"{user}.{kind}").read_text() for kind in ("crt", "key"))
        return station.plugin(prints(clientCertificateData=certificate, clientKeyData=key, **fields))

    async def users(kubeconfig):
        reviews = Resource("authentication.k8s.io/v1", "SelfSubjectReview", "selfsubjectreviews")
        async with Client(await Login(str(kubeconfig)).load()) as client:
            first = await client.send(creation(reviews, reviews.body({"name": "me"})))
            plugin_for("server")
            second = await client.send(creation(reviews, reviews.body({"name": "me"})))
        return [review["status"]["userInfo"]["username"] for review in (first, second)]

    expired = plugin_for("admin", expirationTimestamp="2020-01-01T00:00:00Z")
    assert asyncio.run(users(station.kubeconfig(expired))) == ["admin", "server"]


def test_a_plugin_runs_once_is_told_of_the_cluster_and_may_prompt(station):
    script = (
        f'printf "%s\\0" "$KUBERNETES_EXEC_INFO" >> told; echo "$1 $CODE" >&2\n{prints(token=station.token)}'
    )
    plugin = station.plugin(
        script, provideClusterInfo=True, args=["enter"], env=[{"name": "CODE", "value": "42"}]
    )
    extensions = [{"name": "client.authentication.k8s.io/exec", "extension": {"audience": "ours"}}]
    for each in station.ask(station.kubeconfig(plugin, extensions=extensions)):
        assert (each.returncode, each.stderr.count("enter 42")) == (0, 1)
    theirs, ours = map(json.loads, (station.folder / "told").read_text().split("\0")[:-1])
    assert ours == theirs


@pytest.mark.parametrize(
    ("script", "fields", "complaint"),
    [
        ("exit 3", {}, "failed with exit code 3"),
        ("echo hello", {}, "gave no credential"),
        (prints(), {}, "gave no credential"),
        ("", {"command": "not-installed", "installHint": "Get it\nfrom us."}, "Get it from us."),
        ("", {"interactiveMode": "Always"}, "needs a terminal"),
    ],
    ids=["fails", "prints text", "prints no token", "is missing", "cannot prompt"],
)
def test_a_plugin_that_gives_nothing_is_an_error(station, script, fields, complaint):
    theirs, ours = station.ask(station.kubeconfig(station.plugin(script, **fields)))
    assert (theirs.returncode, ours.returncode) == (1, 2)
    assert complaint in ours.stderr


def test_the_kubeconfigs_proxy_is_used(station, tunnel):
    url, asked = tunnel
    station.user(station.kubeconfig(station.admin, **{"proxy-url": url}))
    assert asked == [station.cluster.server.removeprefix("https://")] * 2


def test_the_environments_proxy_is_used_except_for_loopback(station, tunnel):
    url, asked = tunnel
    station.user(station.kubeconfig(station.admin), HTTPS_PROXY=url)
    assert asked == []
    remote = {"server": "https://cluster.invalid", "tls-server-name": station.cluster.settings.host}
    station.user(station.kubeconfig(station.admin, **remote), HTTPS_PROXY=url)
    assert asked == ["cluster.invalid:443"] * 2


@pytest.mark.parametrize(
    ("server", "no_proxy", "is_direct"),
    [
        ("https://api.example.com", "example.com", True),
        ("https://api.example.com", "other.org, .example.com", True),
        ("https://example.com", ".example.com", False),
        ("https://notexample.com", "example.com", False),
        ("https://api.example.com:6443", "example.com:6443", True),
        ("https://api.example.com", "example.com:6443", False),
        ("https://192.0.2.7", "192.0.2.0/24", True),
        ("https://[2001:db8::1]", "2001:db8::1", True),
        ("https://192.0.2.7", "*", True),
        ("https://192.0.2.7", "", False),
    ],
)
def test_no_proxy(server, no_proxy, is_direct):
    found = proxy_for(server, None, {"https_proxy": "proxy.example.com:3128", "NO_PROXY": no_proxy})
    assert found == (None if is_direct else "http://proxy.example.com:3128")


def test_a_socks_proxy_is_refused_and_not_bypassed():
    with pytest.raises(LoginError, match="socks5 proxy is not supported"):
        proxy_for("https://api.example.com", "socks5://proxy.example.com:1080", {})


@pytest.mark.parametrize(
    ("host", "server"), [("127.0.0.1", "https://127.0.0.1:1"), ("::1", "https://[::1]:1")]
)
def test_a_pods_login_is_read_anew_from_its_files(tmp_path, host, server):
    environment = {"KUBERNETES_SERVICE_HOST": host, "KUBERNETES_SERVICE_PORT": "1"}
    with pytest.raises(LoginError, match="KUBERNETES_SERVICE_HOST"):
        pod_context({}, tmp_path)
    with pytest.raises(LoginError, match="token: No such file"):
        pod_context(environment, tmp_path)
    for token in ("first", "rotated"):
        (tmp_path / "token").write_text(f"{token}\n")
        context = pod_context(environment, tmp_path)
        assert (context.cluster["server"], context.user) == (server, {"token": token})
    (tmp_path / "token").write_text("")
    with pytest.raises(LoginError, match="is empty"):
        pod_context(environment, tmp_path)


def test_a_broken_kubeconfig_is_not_quoted(tmp_path):
    (kubeconfig := tmp_path / "config").write_text("users:\n- user: {token: s3cret: [\n")
    result = run("status", "--kubeconfig", kubeconfig)
    assert (result.exit_code, result.stderr) == (
        2,
        f"error: {kubeconfig} is not a kubeconfig: line 2 is broken\n",
    )
