"""Required pod affinity and anti-affinity terms, and the pods that they select."""

from collections.abc import Mapping

from swarmbid.kube.objects import Json, dig
from swarmbid.scheduling.selectors import matches_labels

REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"
_NAMESPACE_LABEL = "kubernetes.io/metadata.name"


def required_terms(pod_spec: Json, kind: str) -> list[Json]:
    terms = dig(pod_spec, "affinity", kind, REQUIRED)
    if not isinstance(terms, list):
        return []
    # A template may be malformed; the API server reports that.
    return [term for term in terms if isinstance(dig(term, "topologyKey"), str) and _is_well_formed(term)]


def _is_well_formed(term: Json) -> bool:
    try:
        selects(term, "", {}, "", {})
        can_evaluate(term)
    except (AttributeError, KeyError, TypeError):
        return False
    return True


def can_evaluate(term: Json) -> bool:
    """Namespaces' labels are not cached, so a selector may use only the label that holds the name."""
    selector = term.get("namespaceSelector") or {}
    clauses = selector.get("matchExpressions") or ()
    keys = {*(selector.get("matchLabels") or ()), *(clause["key"] for clause in clauses)}
    return keys <= {_NAMESPACE_LABEL}


def selects(
    term: Json, own_namespace: str, own_labels: Mapping[str, str], namespace: str, labels: Mapping[str, str]
) -> bool:
    """Whether the term of a pod with `own_labels` selects a pod with `labels`."""
    listed, by_label = term.get("namespaces") or (), term.get("namespaceSelector")
    if by_label is None:
        is_in_scope = namespace in (listed or (own_namespace,))
    else:
        is_in_scope = namespace in listed or matches_labels(by_label, {_NAMESPACE_LABEL: namespace})
    return (
        term.get("labelSelector") is not None
        and matches_labels(term["labelSelector"], labels)
        and is_in_scope
        and all(labels.get(key) == own_labels.get(key) for key in term.get("matchLabelKeys") or ())
        and all(
            labels.get(key) != own_labels[key]
            for key in term.get("mismatchLabelKeys") or ()
            if key in own_labels
        )
    )


def keys_kept_apart(pod_spec: Json, namespace: str, labels: Mapping[str, str]) -> list[str]:
    """The topology keys on which anti-affinity keeps such pods from each other. Raises ValueError."""
    terms = required_terms(pod_spec, "podAntiAffinity")
    if len(terms) < len(dig(pod_spec, "affinity", "podAntiAffinity", REQUIRED) or ()):
        raise ValueError("a podAntiAffinity term has no topologyKey, or a malformed selector")
    # A namespace selector that cannot be evaluated is taken to include the pod's own.
    terms = [term if can_evaluate(term) else term | {"namespaceSelector": {}} for term in terms]
    return sorted(
        {term["topologyKey"] for term in terms if selects(term, namespace, labels, namespace, labels)}
    )
