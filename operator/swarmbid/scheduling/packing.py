"""Whether several microservices' pods fit a capacity's nodes together, and how.

1. First-fit, largest pods first, settles most cases.
2. An exact search follows. It leaves out the rules that span nodes, so its failure is a proof.
3. If its packing breaks such a rule, the pods are tried one by one on every node.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations, islice

from swarmbid.scheduling.bin_packing import Bin, BoundReached, pack_bins
from swarmbid.scheduling.node import Node, claims_of
from swarmbid.scheduling.node_fit import Hosts, NodeInfo, NodePool, PodSet
from swarmbid.scheduling.pod_constraints import ports_clash

SMALL_PACKING = 16  # pods
MOST_COMBINATIONS = 2_000_000  # in step 2, for a small packing
MOST_COMBINATIONS_IF_LARGE = 100_000
MOST_TRIES = 5_000  # of a pod on a node, in step 3
_MOST_KINDS = 32
_MOST_PODS = 256
_MAX_FIRST_NODES = 32

PodSets = Mapping[str, PodSet]


@dataclass(frozen=True, slots=True)
class Packing:
    hosts: Hosts  # empty if they do not fit
    fits: bool
    proven: bool = True  # False if the search reached its bound


def pack(pool: NodePool, pod_sets: PodSets, *, search: bool = True) -> Packing:
    """Leaves the pool as it is."""
    order = hardest_first(pool, pod_sets)
    rules = [each.requirements.rules for each in pod_sets.values()]
    for pod_set in pod_sets.values():
        pool.note_full_nodes(pod_set.requirements.requests)
    # With pod affinity, the first pod's node decides whether the others fit.
    starts = min(len(pool.infos), _MAX_FIRST_NODES) if any(each.near or each.away for each in rules) else 1
    for first in range(max(starts, 1)):
        if (hosts := first_fit(pool.copy(), pod_sets, order, first=first)) is not None:
            return Packing(hosts, fits=True)
    if len(rules) == 1 and not _spans_nodes(pod_sets):
        return Packing({}, fits=False)
    try:
        if not search:
            raise BoundReached
        hosts = _search(pool, pod_sets, order)
    except BoundReached:
        return Packing({}, fits=False, proven=False)
    return Packing(hosts or {}, fits=hosts is not None)


def reserve(pool: NodePool, pod_sets: PodSets) -> Hosts:
    """Counts the pods that are still to come, as far as they fit."""
    if not pod_sets:
        return {}
    order, packing, hosts = hardest_first(pool, pod_sets), pack(pool, pod_sets), Hosts()
    if packing.fits:
        _follow(pool, pod_sets, order, packing.hosts)
        return packing.hosts
    for name in order:
        pool.fill(name, pod_sets[name], hosts)
    return hosts


def why_not(pool: NodePool, pod_sets: PodSets) -> str:
    """Where first-fit fails; empty if it does not."""
    trial, hosts = pool.copy(), Hosts()
    for name, each in pod_sets.items():
        if each.replicas > len(each.running_on) and (reason := pool.lacks_domains(name, each.requirements)):
            return reason
    for position, name in enumerate(hardest_first(pool, pod_sets)):
        if (replica := trial.fill(name, pod_sets[name], hosts)) < pod_sets[name].replicas:
            beside = " beside the app's other pods" if position else ""
            which = f"replica {replica + 1} of {name}" if pod_sets[name].replicas > 1 else name
            obstacles = trial.obstacles(name, pod_sets[name].requirements, hosts)
            return f"{which} fits on no node{beside}: {obstacles}"
    return ""


def first_fit(
    pool: NodePool, pod_sets: PodSets, order: list[str], *, first: int = 0, spread: bool = False
) -> Hosts | None:
    """Takes the room from the pool. None if a pod is left over."""
    hosts = Hosts()
    fit = (
        pool.fill(n, pod_sets[n], hosts, first=first, spread=spread) >= pod_sets[n].replicas for n in order
    )
    return hosts if all(fit) else None


def hardest_first(pool: NodePool, pod_sets: PodSets) -> list[str]:
    """A microservice also comes after those that it must be near."""
    if len(pod_sets) < 2:
        return list(pod_sets)
    total = pool.free()

    def ease(name: str) -> tuple[bool, float, str]:
        requirements = pod_sets[name].requirements
        share = max((amount / (total.get(n) or 1) for n, amount in requirements.requests.items()), default=0)
        return not requirements.constraints, -share, name

    order: list[str] = []
    seen = set()

    def visit(name: str) -> None:
        if name in pod_sets and name not in seen:
            seen.add(name)
            for _, target in pod_sets[name].requirements.rules.near:
                visit(target)
            order.append(name)

    for name in sorted(pod_sets, key=ease):
        visit(name)
    return order


def _spans_nodes(pod_sets: PodSets) -> bool:
    rules = (each.requirements.rules for each in pod_sets.values())
    return any(
        each.apart or each.near or each.volumes or each.replica_volumes or each.spread[1:] for each in rules
    )


def _missing(pod_set: PodSet) -> range:
    return range(len(pod_set.running_on), pod_set.replicas)


def _running(pod_sets: PodSets) -> Hosts:
    return {name: list(each.running_on) for name, each in pod_sets.items()}


def _search(pool: NodePool, pod_sets: PodSets, order: list[str]) -> Hosts | None:
    """Raises BoundReached."""
    if _is_too_much(pool, pod_sets):
        return None
    hosts = _node_by_node(pool, pod_sets, order)
    if hosts is None or _follow(pool.copy(), pod_sets, order, hosts):
        return hosts
    pods = [(name, replica) for name in order for replica in _missing(pod_sets[name])]
    return _pod_by_pod(pool, pod_sets, pods, _running(pod_sets), iter(range(MOST_TRIES)))


def _is_too_much(pool: NodePool, pod_sets: PodSets) -> bool:
    """Whether the pods need more than all nodes have, or one microservice more than they have for it."""
    free, needs = pool.free(), dict[str, int]()
    for each in pod_sets.values():
        requirements, missing = each.requirements, len(_missing(each))
        for resource, amount in requirements.requests.items():
            needs[resource] = needs.get(resource, 0) + amount * missing
        spaces = [
            (info.node, space)
            for info in pool.infos
            if (space := info.space_for(requirements)) and not pool.barrier(info.node, requirements, -1, {})
        ]
        if sum(space for _, space in spaces) < missing or (missing and pool.lacks_domains("", requirements)):
            return True
        for key in requirements.rules.apart:
            domains = {node.labels[key] for node, _ in spaces if key in node.labels}
            if len(domains) + sum(space for node, space in spaces if key not in node.labels) < missing:
                return True
    return any(amount > free.get(resource, 0) for resource, amount in needs.items())


def _node_by_node(pool: NodePool, pod_sets: PodSets, order: list[str]) -> Hosts | None:
    if (pods := sum(len(_missing(each)) for each in pod_sets.values())) > _MOST_PODS:
        raise BoundReached
    kinds: list[tuple[str, list[int]]] = []  # a microservice, and its replicas that have the same volumes
    for name in order:
        alike: dict[str, list[int]] = {}
        for replica in _missing(pod_sets[name]):
            alike.setdefault(repr(claims_of(pod_sets[name].requirements, replica)), []).append(replica)
        kinds += ((name, replicas) for replicas in alike.values())
    if len(kinds) > _MOST_KINDS:
        raise BoundReached
    running = _running(pod_sets)

    def most(info: NodeInfo, name: str, replicas: list[int]) -> int:
        requirements = pod_sets[name].requirements
        space = min(info.space_for(requirements), len(replicas))
        if not space or pool.barrier(info.node, requirements, replicas[0], running, with_near=False):
            return 0
        if pool.is_near(info.node, running[name], requirements.rules.apart):
            return 0
        return 1 if _conflict(info.node, pod_sets, name, name) else space

    # The other pods cannot take all of a pod's first `pods` nodes, so no later node is needed.
    useful = {
        info.node.name
        for kind in kinds
        for info in islice((each for each in pool.infos if most(each, *kind)), pods)
    }
    infos = [info for info in pool.infos if info.node.name in useful]
    resources = sorted({name for each in pod_sets.values() for name in each.requirements.requests})
    restricted = [pair for pair in enumerate(kinds) if pod_sets[pair[1][0]].requirements.constraints]
    bins = tuple(
        Bin(
            (info.pods, *(max(info.free.get(name, 0), 0) for name in resources)),
            tuple(most(info, *kind) for kind in kinds),
            tuple(
                (one, other)
                for (one, (name, _)), (other, (rival, _)) in combinations(restricted, 2)
                if _conflict(info.node, pod_sets, name, rival)
            ),
        )
        for info in infos
    )
    sizes = tuple(
        (1, *(pod_sets[name].requirements.requests.get(r, 0) for r in resources)) for name, _ in kinds
    )
    bound = MOST_COMBINATIONS if pods <= SMALL_PACKING else MOST_COMBINATIONS_IF_LARGE
    if not bins or (taken := pack_bins(sizes, tuple(len(each) for _, each in kinds), bins, bound)) is None:
        return None
    hosts = {name: [*each.running_on, *[""] * len(_missing(each))] for name, each in pod_sets.items()}
    for index, (name, replicas) in enumerate(kinds):
        nodes = (
            info.node.name for info, counts in zip(infos, taken, strict=True) for _ in range(counts[index])
        )
        for replica, node in zip(replicas, nodes, strict=True):
            hosts[name][replica] = node
    return hosts


def _conflict(node: Node, pod_sets: PodSets, name: str, other: str) -> bool:
    """Whether pods of the two microservices, or two of the same, cannot share the node."""
    ours, theirs = pod_sets[name].requirements.rules, pod_sets[other].requirements.rules
    keys = ours.apart if name == other else [key for key, target in ours.away if target == other]
    return ports_clash(ours.ports, theirs.ports) or any(key in node.labels for key in keys)


def _follow(pool: NodePool, pod_sets: PodSets, order: list[str], hosts: Hosts) -> bool:
    """Takes the room from the pool. Returns whether the packing obeys every rule."""
    placed, is_valid = _running(pod_sets), True
    for name in order:
        requirements = pod_sets[name].requirements
        for node in hosts[name][len(placed[name]) :]:
            info = pool.info(node)
            is_valid = is_valid and (
                not requirements.constraints or pool.admits(info, name, requirements, placed)
            )
            pool.add(info, name, requirements, placed)
    return is_valid


def _pod_by_pod(
    pool: NodePool, pod_sets: PodSets, pods: list[tuple[str, int]], placed: Hosts, tries: Iterator[int]
) -> Hosts | None:
    if not pods:
        return placed
    name, replica = pods[0]
    requirements = pod_sets[name].requirements
    # Replicas that are alike take their nodes in order, unless a spread constraint dictates another.
    rules = requirements.rules
    follows_twin = replica > len(pod_sets[name].running_on) and not (rules.replica_volumes or rules.spread)
    for info in pool.infos:
        if (follows_twin and info.node.name < placed[name][-1]) or not info.space_for(requirements):
            continue
        if next(tries, None) is None:
            raise BoundReached
        if pool.admits(info, name, requirements, placed):
            trial, further = pool.copy(), {**placed, name: list(placed[name])}
            trial.add(info, name, requirements, further)
            if (hosts := _pod_by_pod(trial, pod_sets, pods[1:], further, tries)) is not None:
                return hosts
    return None
