"""What a kubelet derives from a container's spec: its environment, command line and probes."""

import base64
import contextlib
import http.client
import re
import time

from hack.cluster.api import Api, Json

_REFERENCE = re.compile(r"\$\$|\$\(([^)]*)\)")


def expand(text: str, env: dict[str, str]) -> str:
    """Replace $(NAME) as Kubernetes does: $$ is a literal $, and an unknown name stays as it is."""
    return _REFERENCE.sub(lambda match: "$" if match[0] == "$$" else env.get(match[1], match[0]), text)


def environment(pod: Json, address: str, api: Api) -> dict[str, str]:
    fields = {
        "metadata.name": pod["metadata"]["name"],
        "metadata.namespace": pod["metadata"]["namespace"],
        "metadata.uid": pod["metadata"]["uid"],
        "spec.nodeName": pod["spec"]["nodeName"],
        "spec.serviceAccountName": pod["spec"]["serviceAccountName"],
        "status.podIP": address,
    }
    env = {"HOSTNAME": pod["metadata"]["name"]}
    for variable in pod["spec"]["containers"][0].get("env", ()):
        if source := variable.get("valueFrom", {}).get("secretKeyRef"):
            if secret := api.find("Secret", source["name"], pod["metadata"]["namespace"]):
                env[variable["name"]] = base64.b64decode(secret["data"][source["key"]]).decode()
        elif "valueFrom" in variable:
            env[variable["name"]] = fields[variable["valueFrom"]["fieldRef"]["fieldPath"]]
        else:
            env[variable["name"]] = expand(variable.get("value", ""), env)
    return env


def command_line(container: Json, env: dict[str, str]) -> list[str]:
    return [expand(word, env) for word in (*container["command"], *container.get("args", ()))]


class Probe:
    """An httpGet probe. One that the container lacks always passes."""

    def __init__(self, container: Json, kind: str, address: str) -> None:
        self._spec: Json = container.get(kind, {})
        self._ports = {port.get("name"): port["containerPort"] for port in container.get("ports", ())}
        self._address = address
        self._due = time.monotonic() + self._spec.get("initialDelaySeconds", 0)
        self._failures = 0
        self.passing = not self._spec

    @property
    def failed(self) -> bool:
        return bool(self._spec) and self._failures >= self._spec["failureThreshold"]

    def run(self) -> None:
        """Probe if it is due. Until it passes it is also tried in between, so that pods start sooner."""
        due = time.monotonic() >= self._due
        if not self._spec or (self.passing and not due):
            return
        if due:
            self._due = time.monotonic() + self._spec["periodSeconds"]
        if self._answers():
            self._failures, self.passing = 0, True
        elif due:
            self._failures += 1
            self.passing = self.passing and not self.failed

    def _answers(self) -> bool:
        target = self._spec["httpGet"]
        port = self._ports.get(target["port"], target["port"])
        connection = http.client.HTTPConnection(self._address, port, timeout=self._spec["timeoutSeconds"])
        with contextlib.closing(connection), contextlib.suppress(OSError, http.client.HTTPException):
            connection.request("GET", target["path"])
            return connection.getresponse().status < 400
        return False
