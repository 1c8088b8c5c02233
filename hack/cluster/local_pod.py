"""One pod, run as a local process: started, probed, restarted and ended as a kubelet would."""

import datetime
import logging
import subprocess
import threading
import time

from hack.cluster import container, pki
from hack.cluster.api import UNAVAILABLE, ApiError, Json
from hack.cluster.state import State, pod_process_name

TICK_SECONDS = 0.1
LONGEST_BACKOFF_SECONDS = 5


def issue_token(state: State, pod: Json) -> None:
    """Put a new token of the pod's ServiceAccount into its token file."""
    namespace, name = pod["metadata"]["namespace"], pod["metadata"]["name"]
    bound_to = {"apiVersion": "v1", "kind": "Pod", "name": name, "uid": pod["metadata"]["uid"]}
    folder = state.pod_folder(namespace, name)
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    fresh = folder / "token.new"
    fresh.write_text(state.api.token(namespace, pod["spec"]["serviceAccountName"], boundObjectRef=bound_to))
    fresh.rename(folder / "token")


class LocalPod(threading.Thread):
    def __init__(self, state: State, pod: Json, address: str) -> None:
        self._namespace, self._pod_name = pod["metadata"]["namespace"], pod["metadata"]["name"]
        super().__init__(name=pod_process_name(self._namespace, self._pod_name), daemon=True)
        self.address = address
        self._state = state
        self._pod = pod
        self._container = pod["spec"]["containers"][0]
        self._grace: float = pod["spec"]["terminationGracePeriodSeconds"]
        self._ending = threading.Event()
        self._restarts = 0
        self._started_at = _now()
        self._reported: tuple[bool, bool, int] | None = None

    def end(self, grace: float) -> None:
        self._grace = grace
        self._ending.set()

    def run(self) -> None:
        backoff = TICK_SECONDS
        while not self._ending.is_set():
            began = time.monotonic()
            try:
                self._supervise(self._launch())
                self._restarts += 1
            except (KeyError, *UNAVAILABLE) as error:
                logging.warning("%s cannot start: %r", self.name, error)
            self._state.processes.stop(self.name, self._grace)
            if not self._ending.is_set():
                self._report(running=False, ready=False)
            crash_loop = time.monotonic() - began < LONGEST_BACKOFF_SECONDS
            backoff = min(backoff * 2, LONGEST_BACKOFF_SECONDS) if crash_loop else TICK_SECONDS
            self._ending.wait(backoff)
        self._remove()

    def _launch(self) -> subprocess.Popen[bytes]:
        state = self._state
        folder = state.pod_folder(self._namespace, self._pod_name)
        if not (folder / "token").exists():
            issue_token(state, self._pod)
        proxy_port = state.settings.proxy_port
        kubeconfig = pki.write_kubeconfig(
            folder / "kubeconfig",
            f"https://127.0.0.1:{proxy_port}" if proxy_port else state.server,
            state.pki / "ca.crt",
            {"tokenFile": str(folder / "token")},
            self._namespace,
        )
        env = container.environment(self._pod, self.address, state.api)
        command = container.command_line(self._container, env)
        commands = state.commands_of(self._container["image"])
        env |= {"PATH": str(commands), "HOME": str(folder), "KUBECONFIG": str(kubeconfig)}
        self._started_at = _now()
        return state.processes.start(self.name, command, env)

    def _supervise(self, process: subprocess.Popen[bytes]) -> None:
        """Return when the process has died, has to be restarted, or the pod ends."""
        startup, liveness, readiness = (
            container.Probe(self._container, f"{kind}Probe", self.address)
            for kind in ("startup", "liveness", "readiness")
        )
        while process.poll() is None and not self._ending.wait(TICK_SECONDS):
            for probe in (liveness, readiness) if startup.passing else (startup,):
                probe.run()
            if startup.failed or liveness.failed:
                logging.warning(
                    "%s failed its %s probe", self.name, "startup" if startup.failed else "liveness"
                )
                return
            self._report(running=True, ready=startup.passing and readiness.passing)
        if process.returncode is not None:
            logging.warning("%s exited with %s", self.name, process.returncode)

    def _report(self, *, running: bool, ready: bool) -> None:
        if self._reported == (running, ready, self._restarts):
            return
        conditions = {"Initialized": True, "ContainersReady": ready, "Ready": ready}
        container_status = {
            "name": self._container["name"],
            "image": self._container["image"],
            "imageID": "",
            "ready": ready,
            "started": running,
            "restartCount": self._restarts,
            "state": {"running": {"startedAt": self._started_at}}
            if running
            else {"waiting": {"reason": "CrashLoopBackOff"}},
        }
        status = {
            "phase": "Running",
            "podIP": self.address,
            "podIPs": [{"ip": self.address}],
            "startTime": self._pod["metadata"]["creationTimestamp"],
            "conditions": [
                {"type": kind, "status": str(holds), "lastTransitionTime": _now()}
                for kind, holds in conditions.items()
            ],
            "containerStatuses": [container_status],
        }
        patch = {"metadata": {"uid": self._pod["metadata"]["uid"]}, "status": status}
        try:
            self._state.api.patch(
                "Pod", self._pod_name, self._namespace, patch, subresource="status", strategic=True
            )
        except UNAVAILABLE:
            return  # The next tick tries again.
        self._reported = (running, ready, self._restarts)

    def _remove(self) -> None:
        same_pod = {"uid": self._pod["metadata"]["uid"]}
        while True:
            try:
                self._state.api.delete(
                    "Pod", self._pod_name, self._namespace, gracePeriodSeconds=0, preconditions=same_pod
                )
                return
            except UNAVAILABLE as error:
                if isinstance(error, ApiError) and error.status == 409:
                    return
                time.sleep(1)


def _now() -> str:
    return datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
