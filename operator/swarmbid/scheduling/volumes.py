"""Where a pod's volumes let it run."""

from collections.abc import Iterable, Iterator, Mapping

from swarmbid.kube.objects import Json, Key, Lookup, annotations_of, dig, labels_of
from swarmbid.scheduling.pod_constraints import NodeTerms
from swarmbid.scheduling.requests import amounts
from swarmbid.scheduling.selectors import matches_a_term

_ZONE_LABELS = ("topology.kubernetes.io/zone", "topology.kubernetes.io/region")
_DEFAULT_CLASS = "storageclass.kubernetes.io/is-default-class"
_NO_PROVISIONER = "kubernetes.io/no-provisioner"


def shared_volume_terms(pod_spec: Json, namespace: str, lookup: Lookup) -> list[NodeTerms]:
    """The node selector terms of the claims that every replica mounts."""
    claims = _mounted_claims(pod_spec, namespace, lookup)
    return [terms for name, claim in claims for terms in _claim_terms(claim, (namespace, name), lookup)]


def has_exclusive_claim(pod_spec: Json, namespace: str, lookup: Lookup) -> bool:
    """Whether the pods mount a claim that pods on two nodes cannot have at once."""
    by_claim = (
        dig(claim, "spec", "accessModes") for _, claim in _mounted_claims(pod_spec, namespace, lookup)
    )
    return any(modes and not {"ReadWriteMany", "ReadOnlyMany"} & set(modes) for modes in by_claim)


def _mounted_claims(pod_spec: Json, namespace: str, lookup: Lookup) -> Iterator[tuple[str, Json]]:
    for volume in pod_spec.get("volumes") or ():
        name = dig(volume, "persistentVolumeClaim", "claimName")
        if name and (claim := lookup.get("PersistentVolumeClaim", namespace, name)):
            yield name, claim


def bind_free_volumes(
    claims: Iterable[NodeTerms], node: str, labels: Mapping[str, str], bound: Mapping[str, str]
) -> Mapping[str, str] | None:
    """`bound`, a volume for each claim, with a pod's unbound claims added. None if the node has too few."""
    for terms in claims:
        if terms and (claim := terms[0].get("claim")):
            reachable = [term["volume"] for term in terms if matches_a_term([term], node, labels)]
            volume = bound.get(claim) or next((each for each in reachable if each not in bound.values()), "")
            if volume not in reachable:
                return None
            bound = {**bound, claim: volume}
    return bound


def replica_volume_terms(claims: Mapping[str, Json], namespace: str, lookup: Lookup) -> list[NodeTerms]:
    """The node selector terms of one replica's own claims. `claims` has their templates by name."""
    terms = []
    for name, template in claims.items():
        claim = lookup.get("PersistentVolumeClaim", namespace, name) or template
        terms += _claim_terms(claim, (namespace, name), lookup)
    return terms


def claims_to_create(claims: Mapping[str, Json], namespace: str, lookup: Lookup) -> Iterator[tuple[str, int]]:
    """The storage class and the size of each of a replica's claims that does not exist yet."""
    for name, template in claims.items():
        if not lookup.get("PersistentVolumeClaim", namespace, name):
            default = dig(_class_of(template, lookup), "metadata", "name") or ""
            size = amounts(dig(template, "spec", "resources", "requests")).get("storage", 0)
            yield dig(template, "spec", "storageClassName") or default, size


def _claim_terms(claim: Json, key: Key, lookup: Lookup) -> list[NodeTerms]:
    if name := dig(claim, "spec", "volumeName"):
        volume = lookup.get("PersistentVolume", "", name)
        return _volume_terms(volume) if volume else []
    storage_class = _class_of(claim, lookup)
    if storage_class.get("volumeBindingMode") != "WaitForFirstConsumer":
        return []  # It binds without waiting for a pod, and the microservice then follows it.
    if storage_class.get("provisioner") == _NO_PROVISIONER:
        return _free_volume_terms(claim, key, storage_class["metadata"]["name"], lookup)
    allowed = [
        {"matchExpressions": [clause | {"operator": "In"} for clause in topology["matchLabelExpressions"]]}
        for topology in storage_class.get("allowedTopologies") or ()
    ]
    return [allowed] if allowed else []


def _class_of(claim: Json, lookup: Lookup) -> Json:
    name = dig(claim, "spec", "storageClassName")
    if name is not None:
        return lookup.get("StorageClass", "", name) or {}
    classes = lookup.all("StorageClass", "")
    return next((each for each in classes if annotations_of(each).get(_DEFAULT_CLASS) == "true"), {})


def _volume_terms(volume: Json) -> list[NodeTerms]:
    required = dig(volume, "spec", "nodeAffinity", "required", "nodeSelectorTerms")
    by_zone: list[NodeTerms] = [
        # A node without the label is taken to be in the cluster's only zone.
        [
            {"matchExpressions": [{"key": key, "operator": "In", "values": value.split("__")}]},
            {"matchExpressions": [{"key": key, "operator": "DoesNotExist"}]},
        ]
        for key, value in sorted(labels_of(volume).items())
        if key in _ZONE_LABELS
    ]
    return [required, *by_zone] if required else by_zone


def _free_volume_terms(claim: Json, key: Key, class_name: str, lookup: Lookup) -> list[NodeTerms]:
    """The node selector terms of the pre-provisioned volumes that could serve the claim, smallest first.

    Each term names its volume and the claim, so that no volume is counted for two claims.
    """

    def size_of(volume: Json) -> int:
        return amounts(dig(volume, "spec", "capacity")).get("storage", 0)

    size = amounts(dig(claim, "spec", "resources", "requests")).get("storage", 0)
    places: NodeTerms = []
    for volume in sorted(
        lookup.all("PersistentVolume", ""), key=lambda v: (size_of(v), v["metadata"]["name"])
    ):
        spec = volume.get("spec") or {}
        reserved = spec.get("claimRef")
        is_free = not reserved or (reserved.get("namespace", key[0]), reserved.get("name")) == key
        if spec.get("storageClassName") == class_name and is_free and size_of(volume) >= size:
            terms = dig(spec, "nodeAffinity", "required", "nodeSelectorTerms")
            if not terms:
                return []
            places += (
                term | {"volume": volume["metadata"]["name"], "claim": "/".join(key)} for term in terms
            )
    return [places]
