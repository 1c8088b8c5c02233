"""Label selectors, node selector terms and tolerations, with Kubernetes' meaning."""

import re
from collections.abc import Iterable, Mapping

from swarmbid.kube.objects import Json

_INTEGER = re.compile(r"[+-]?[0-9]+")


def has_labels(wanted: Mapping[str, str], labels: Mapping[str, str]) -> bool:
    return all(labels.get(key) == value for key, value in wanted.items())


def matches_labels(selector: Json, labels: Mapping[str, str]) -> bool:
    return has_labels(selector.get("matchLabels") or {}, labels) and all(
        _holds(clause, labels) for clause in selector.get("matchExpressions") or ()
    )


def matches_a_term(terms: Iterable[Json], node_name: str, labels: Mapping[str, str]) -> bool:
    """Whether a node meets one of the terms. An empty term meets no node."""
    for term in terms:
        on_labels, on_fields = term.get("matchExpressions") or (), term.get("matchFields") or ()
        if (
            (on_labels or on_fields)
            and all(_holds(clause, labels) for clause in on_labels)
            and all(_holds(clause, {"metadata.name": node_name}) for clause in on_fields)
        ):
            return True
    return False


def tolerates(tolerations: Iterable[Json], taint: Json) -> bool:
    return any(
        toleration.get("effect") in (None, "", taint.get("effect"))
        and toleration.get("key") in (None, "", taint.get("key"))
        and (
            toleration.get("operator") == "Exists"
            or (toleration.get("value") or "") == (taint.get("value") or "")
        )
        for toleration in tolerations
    )


def _holds(clause: Json, labels: Mapping[str, str]) -> bool:
    value, values = labels.get(clause.get("key", "")), clause.get("values") or []
    match clause.get("operator"):
        case "In":
            return value in values
        case "NotIn":
            return value not in values
        case "Exists":
            return value is not None
        case "DoesNotExist":
            return value is None
        case "Gt" | "Lt" as operator if value is not None and len(values) == 1:
            if _INTEGER.fullmatch(value) and _INTEGER.fullmatch(str(values[0])):
                return int(value) > int(values[0]) if operator == "Gt" else int(value) < int(values[0])
    return False
