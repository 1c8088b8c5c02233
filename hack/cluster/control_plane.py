"""The command lines of etcd and Kubernetes' own programs."""

from hack.cluster import stages
from hack.cluster.programs import USES_OLDEST_API, program
from hack.cluster.state import SERVICE_RANGE, State

# The scheduler and the controller manager are the newest ones, and must not wait for kinds that 1.31 lacks.
_NEWER_FEATURES = (
    "DynamicResourceAllocation",
    "VolumeAttributesClass",
    "DRAAdminAccess",
    "DRAPrioritizedList",
    "DRASchedulerFilterTimeout",
)
_AGAINST_OLDEST_API = {
    "emulated-version": "1.34",
    "feature-gates": ",".join(f"{feature}=false" for feature in _NEWER_FEATURES),
}


def command(name: str, state: State) -> list[str]:
    flags = _FLAGS[name](state)
    if USES_OLDEST_API and name == "kube-apiserver":
        name = "kube-apiserver-oldest"
    return [str(program(name)), *(f"--{flag}={value}" for flag, value in flags.items())]


def _etcd(state: State) -> dict[str, object]:
    clients = f"https://127.0.0.1:{state.settings.etcd_port}"
    peers = f"https://127.0.0.1:{state.settings.etcd_peer_port}"
    # With client certificates, so that other users of the machine cannot write to it.
    tls = {
        "cert-file": state.pki / "server.crt",
        "key-file": state.pki / "server.key",
        "trusted-ca-file": state.pki / "ca.crt",
        "client-cert-auth": "true",
    }
    return {
        "data-dir": state.folder / "etcd",
        "listen-client-urls": clients,
        "advertise-client-urls": clients,
        "listen-peer-urls": peers,
        "initial-advertise-peer-urls": peers,
        "initial-cluster": f"default={peers}",
        "unsafe-no-fsync": not state.settings.durable,
        "heartbeat-interval": 20,
        "election-timeout": 200,
        "log-level": "warn",
        **tls,
        **{f"peer-{flag}": value for flag, value in tls.items()},
    }


def _api_server(state: State) -> dict[str, object]:
    return {
        "etcd-servers": f"https://127.0.0.1:{state.settings.etcd_port}",
        "etcd-cafile": state.pki / "ca.crt",
        "etcd-certfile": state.pki / "server.crt",
        "etcd-keyfile": state.pki / "server.key",
        "bind-address": state.settings.host,
        "advertise-address": state.settings.host,
        "secure-port": state.settings.api_port,
        "endpoint-reconciler-type": "none",
        "tls-cert-file": state.pki / "server.crt",
        "tls-private-key-file": state.pki / "server.key",
        "client-ca-file": state.pki / "ca.crt",
        "authorization-mode": "RBAC",
        "enable-admission-plugins": "ExtendedResourceToleration",  # GPU pools often rely on it
        "service-account-issuer": "https://kubernetes.default.svc",
        "service-account-key-file": state.pki / "tokens.key",
        "service-account-signing-key-file": state.pki / "tokens.key",
        "service-cluster-ip-range": SERVICE_RANGE,
        "allow-privileged": "true",
        "shutdown-watch-termination-grace-period": "1s",
    }


def _client(state: State) -> dict[str, object]:
    return {
        "kubeconfig": state.kubeconfig,
        "leader-elect": "false",
        "secure-port": 0,
        # The default limits hold Deployments to six pods a second.
        "kube-api-qps": 1000,
        "kube-api-burst": 2000,
    } | (_AGAINST_OLDEST_API if USES_OLDEST_API else {})


def _controller_manager(state: State) -> dict[str, object]:
    return _client(state) | {
        "root-ca-file": state.pki / "ca.crt",
        "service-account-private-key-file": state.pki / "tokens.key",
        # Simulated nodes send no heartbeats: a node is lost only when a test says so.
        "node-monitor-grace-period": "8760h",
        # For a new node this counts from the last heartbeat of a deleted one that had its name.
        "node-startup-grace-period": "8760h",
        "node-monitor-period": "2s",
    }


def _kwok(state: State) -> dict[str, object]:
    return {
        "kubeconfig": state.kubeconfig,
        "config": stages.write(state.folder / "stages.yaml"),
        "manage-nodes-with-annotation-selector": "kwok.x-k8s.io/node=fake",
        "cidr": "10.128.0.0/12",
        "v": "WARN",
    }


_FLAGS = {
    "etcd": _etcd,
    "kube-apiserver": _api_server,
    "kube-controller-manager": _controller_manager,
    "kube-scheduler": _client,
    "kwok": _kwok,
}
