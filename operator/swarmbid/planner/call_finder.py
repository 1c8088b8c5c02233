"""Finds which microservices call which, from the Service names in their pods' settings."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

from swarmbid.kube.objects import Json, dig
from swarmbid.planner.addresses import hosts_in, hosts_in_variable
from swarmbid.planner.input.loader import Manifest
from swarmbid.planner.input.validation import is_workload
from swarmbid.workloads.registry import pod_template_of

_REFERENCE = re.compile(r"[$](?:\(([\w.-]{1,253})\)|\{(\w{1,253})\}|(\w{1,253}))")
_MOST_GROWTH = 4096  # characters; references must not multiply a text
_MOST_ALIASES = 4  # ExternalName Services in a row

_Key = tuple[str, str]  # namespace and name


class CallFinder:
    """No API server has validated the input, so a field of the wrong type counts as missing."""

    def __init__(self, manifests: Sequence[Manifest], default_namespace: str) -> None:
        def of_kind(kind: str) -> dict[_Key, Json]:
            own = (each for each in manifests if (each.kind, each.group) == (kind, ""))
            return {(each.namespace or default_namespace, each.name): each.body for each in own}

        self._services, self._config_maps = of_kind("Service"), of_kind("ConfigMap")
        self._workloads = {
            (each.namespace or default_namespace, each.kind, each.name): each.body
            for each in manifests
            if is_workload(each)
        }
        # Manifests without a namespace may be applied to any, so their DNS names may name any.
        self._is_anywhere = not any(each.namespace for each in manifests if each.kind == "Service")
        # Many workloads may use one large ConfigMap.
        self._hosts_in_variable = cache(lambda name, value: frozenset(hosts_in_variable(name, value)))
        self._hosts_in = cache(lambda text: frozenset(hosts_in(text)))

    def calls(self, namespace: str, microservices: Sequence[Json]) -> list[tuple[str, str]] | None:
        """Callers and callees, in the order of the microservices. None if there is no Service to call."""
        templates = {each["name"]: self._template(namespace, each) for each in microservices}
        behind = {each["name"]: [each["name"]] for each in microservices if each.get("ports")}
        labels = {name: _mapping(dig(each, "metadata", "labels")).items() for name, each in templates.items()}
        for (place, name), service in self._services.items():
            if place == namespace and (selector := _mapping(dig(service, "spec", "selector")).items()):
                behind[name] = [microservice for microservice, own in labels.items() if selector <= own]
        if len(microservices) < 2 or not any(behind.values()):
            return None
        calls = []
        for caller, template in templates.items():
            hosts = set(self._hosts(namespace, template))
            services = (self._service_at(host, namespace, behind) for host in hosts)
            # A workload that names its own Service speaks of itself, not of the others behind it.
            callees = {
                each for name in services if name and caller not in behind[name] for each in behind[name]
            }
            calls += [(caller, callee) for callee in templates if callee in callees]
        return calls

    def _template(self, namespace: str, microservice: Json) -> Json:
        if reference := microservice.get("workloadRef"):
            workload = self._workloads.get((namespace, reference["kind"], reference["name"]))
            return _mapping(pod_template_of(workload)) if workload else {}
        return microservice.get("template") or {"spec": {"containers": [microservice]}}

    def _service_at(self, host: str, namespace: str, known: Mapping[str, object]) -> str | None:
        """For SERVICE, SERVICE.NAMESPACE and SERVICE.NAMESPACE.svc, each also with a pod's name before it."""
        for _ in range(_MOST_ALIASES):
            name, is_qualified, _ = f"{host}.".partition(".svc.")
            labels = name.rstrip(".").split(".")
            if len(labels) > 1 and (labels[-1] == namespace or (is_qualified and self._is_anywhere)):
                labels.pop()
            elif is_qualified:
                return None
            elif len(labels) == 2 and not re.search("-[0-9]+$", labels[0]):
                return None  # Only a StatefulSet's pod has such a name; the rest are outside the cluster.
            if len(labels) > 2:
                return None
            if labels[-1] in known:
                return labels[-1]
            if not isinstance(
                alias := dig(self._services.get((namespace, labels[-1])), "spec", "externalName"), str
            ):
                return None
            host = alias
        return None

    def _hosts(self, namespace: str, template: Json) -> Iterator[str]:
        pod = _mapping(template.get("spec"))
        for container in (*_objects(pod.get("initContainers")), *_objects(pod.get("containers"))):
            variables = self._variables(namespace, container)
            for name, value in variables.items():
                yield from self._hosts_in_variable(name, value)
            words = [word for field in ("command", "args") for word in _list(container.get(field))]
            line = [_expanded(word, variables) for word in words if isinstance(word, str)]
            flags = [f"{flag} {value}" for flag, value in pairwise(line) if flag.startswith("-")]
            # Many programs put variables into their configuration files, as ${NAME} or ${env:NAME}.
            files = (
                f"{name}={_expanded(text.replace('${env:', '${'), variables)}"
                for name, text in self._mounted(namespace, pod)
            )
            for text in (*line, *flags, *files):
                yield from self._hosts_in(text)

    def _variables(self, namespace: str, container: Json) -> dict[str, str]:
        variables: dict[str, str] = {}
        for source in _objects(container.get("envFrom")):
            data = self._data(namespace, dig(source, "configMapRef", "name"))
            variables |= {f"{source.get('prefix') or ''}{key}": value for key, value in data.items()}
        for variable in _objects(container.get("env")):
            name, value = str(variable.get("name")), variable.get("value")
            reference = _mapping(dig(variable, "valueFrom", "configMapKeyRef"))
            if isinstance(value, str):
                variables[name] = _expanded(value, variables)
            elif dig(variable, "valueFrom", "fieldRef", "fieldPath") == "metadata.namespace":
                variables[name] = namespace
            else:
                variables[name] = self._data(namespace, reference.get("name")).get(
                    str(reference.get("key")), ""
                )
        return {name: value for name, value in variables.items() if value}

    def _mounted(self, namespace: str, pod: Json) -> Iterator[tuple[str, str]]:
        for volume in _objects(pod.get("volumes")):
            for source in (volume, *_objects(dig(volume, "projected", "sources"))):
                reference = _mapping(source.get("configMap"))
                keys = [each.get("key") for each in _objects(reference.get("items"))]
                data = self._data(namespace, reference.get("name"))
                yield from ((key, text) for key, text in data.items() if not keys or key in keys)

    def _data(self, namespace: str, name: object) -> dict[str, str]:
        data = _mapping(dig(self._config_maps.get((namespace, str(name))), "data"))
        return {str(key): value for key, value in data.items() if isinstance(value, str)}


def _expanded(text: str, variables: Mapping[str, str]) -> str:
    left = _MOST_GROWTH

    def value_of(found: re.Match[str]) -> str:
        nonlocal left
        value = variables.get(found[found.lastindex or 0], "")
        if not value or len(value) - len(found[0]) > left:
            return found[0]
        left -= len(value) - len(found[0])
        return value

    return _REFERENCE.sub(value_of, text)


def _mapping(value: object) -> Json:
    return value if isinstance(value, dict) else {}


def _list(value: object) -> list[Any]:
    return value if isinstance(value, list) else []


def _objects(value: object) -> Iterable[Json]:
    return (each for each in _list(value) if isinstance(each, dict))
