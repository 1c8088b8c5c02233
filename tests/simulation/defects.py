"""Deliberate defects of the product. Each function returns the patches that cause one."""

import math
from collections.abc import Callable
from typing import NamedTuple
from unittest.mock import patch

from swarmbid.agent.holds import Holds
from swarmbid.controller.capacity.agent_deployer import AgentDeployer
from swarmbid.placement import preemption, reservations
from swarmbid.placement.app import reader
from swarmbid.placement.app.diff import AppDiff
from swarmbid.placement.methods.evacuate import Evacuate
from swarmbid.placement.methods.method import Method
from swarmbid.placement.methods.runs import PlaceRuns
from swarmbid.placement.methods.scale import Scale
from swarmbid.placement.preemptible import Preemptible
from swarmbid.placement.steps import wait
from swarmbid.scheduling.victims import fewest_victims
from swarmbid.state import fleet, terms
from swarmbid.workloads import deployment, detached, gate, kind
from swarmbid.workloads.microservice import Desired
from swarmbid.workloads.next_pod import NextPod
from swarmbid.workloads.pods import eviction, removal


class Defect(NamedTuple):
    patches: Callable
    rules: tuple  # a breach of any other would be chance


DEFECTS = {}


def defect(*rules):
    def register(patches):
        DEFECTS[patches.__name__.replace("_", "-")] = Defect(patches, rules)
        return patches

    return register


def _returning(owner, name, value):
    return patch.object(owner, name, lambda *_, **__: value)


@defect("waiting")
def refuses_scale_ups():
    return [_returning(Scale, "generate", ())]


@defect("waiting")
def refuses_moves():
    return [_returning(Evacuate, "generate", ())]


@defect("dip", "restart")
def stops_old_pods_first():
    def leave(self, observed, pods, *, at_once):
        return (eviction(state.pod) for state in pods)

    return [patch.object(deployment.Deployment, "leave", leave)]


@defect("quota", "record")
def holds_any_room():
    return [_returning(Holds, "_decline", None)]


@defect("restart", "orphan")
def cannot_undo_a_move():
    return [_returning(detached.Replacement, "give_back", ())]


@defect("waiting")
def surges_only_in_one_share():
    return [_returning(gate._Gate, "_spare", 0)]


@defect("budget")
def deletes_instead_of_evicting():
    return [patch.object(module, "eviction", removal) for module in (deployment, detached, kind)]


@defect("waiting")
def counts_hung_pods_as_gone():
    return [patch.object(Preemptible, "stuck", frozenset())]


@defect("dip", "restart")
def preempts_whole_shares():
    def whole_shares(candidates, *others):
        chosen = {evictee[:3] for evictee in fewest_victims(candidates, *others) or ()}
        return [evictee for evictee in candidates if evictee[:3] in chosen]

    return [patch.object(preemption, "fewest_victims", whole_shares)]


@defect("rest", "auction", "quota")
def credits_a_run_with_the_others_room():
    return [patch.object(PlaceRuns, "build", lambda self, demands, **_: Method.build(self, demands))]


@defect("waiting")
def moves_no_callee_along():
    return [_returning(AppDiff, "partners", [])]


@defect("restart")
def rebalances_on_unreadable_terms():
    return [_returning(fleet.Fleet, "has_unreadable_terms", False)]


@defect("waiting")
def counts_imported_pods_as_strangers():
    return [patch.object(Desired, "unpinned_pods", [])]


@defect("charge")
def charges_for_refused_pods():
    return [patch.object(reader, "with_creatable_replicas", lambda view: view)]


@defect("waiting")
def never_pauses_a_reservation():
    return [_returning(module, "time_to_pause", math.inf) for module in (reservations, wait)]


@defect("waiting", "quota")
def takes_the_template_for_the_pod():
    return [patch.object(NextPod, "_requests", lambda self: self.resolved.requirements.requests)]


@defect("waiting")
def ignores_the_pods_priority():
    return [_returning(reader, "lowest_class", None)]


@defect("taint")
def tolerates_every_taint():
    return [_returning(module, "tolerations_of", [{"operator": "Exists"}]) for module in (fleet, terms)]


@defect("status")
def hides_why_an_agent_cannot_start():
    return [_returning(AgentDeployer, "obstacle", "")]
