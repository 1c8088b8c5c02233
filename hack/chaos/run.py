"""One chaos run, from an empty cluster to a verdict."""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from hack.chaos import churn
from hack.chaos.churn import NAMESPACE, PATIENCE_SECONDS
from hack.chaos.saboteur import Saboteur
from hack.chaos.witness import start_witness
from hack.cluster.api import Api, Json, wait_for
from hack.cluster.cluster import Cluster
from hack.cluster.errors import ToolError
from hack.cluster.objects import app, fake_node, is_true, manifest, microservice
from hack.cluster.quantities import amount
from hack.judge.audit import Audit, save
from hack.judge.cluster import key_of
from hack.judge.live import LiveAudit
from hack.judge.recorder import Recorder

VALUES = {
    "controller": {
        "auctionDeadlineSeconds": 5,
        "unschedulableDeadlineSeconds": 60,
        "nodeLossGraceSeconds": 120,
        "reserveAfterSeconds": 20,
        "rebalanceIntervalSeconds": 2,
    }
}
_REPORT_SECONDS = 20
_QUIET_SECONDS = 2
_MEMORY_SECONDS = 120  # for which a cause explains a restart; faults can delay a move that long


@dataclass(frozen=True)
class Plan:
    apps: int = 500
    seed: int = 0
    pause: float = 4
    """The mean time between faults."""
    slow_faults: bool = True


@dataclass(frozen=True)
class Report:
    placed: int
    seconds: float
    events: int
    longest_wait: float
    split: int
    preempted: int
    rebalanced: int
    faults: dict[str, int]
    breaches: list[str]


def run(cluster: Cluster, plan: Plan) -> Report:
    """The cluster needs the fault proxy. Its folder gets the audited events, as history.jsonl."""
    api = start_witness(cluster)
    _set_up(cluster, random.Random(plan.seed))
    recorder, namespaces = Recorder(api), {"", NAMESPACE, *churn.CAPACITIES}
    audit = LiveAudit(recorder, lambda body: key_of(body)[0] in namespaces, _MEMORY_SECONDS)
    load = churn.Churn(api, recorder, plan.seed)
    saboteur = Saboteur(cluster, random.Random(plan.seed), slow_faults=plan.slow_faults)
    started, failures = time.monotonic(), []
    try:
        # One app that must never move, and one that cannot fit and must not block the others.
        _place(
            api,
            recorder,
            app(
                "resident",
                NAMESPACE,
                microservice("a", location="EU"),
                microservice("b", location="US"),
                priorityClassName=churn.URGENT,
            ),
        )
        api.create(app("too-big", NAMESPACE, microservice("small"), microservice("large", "15")))
        _churn_under_faults(load, saboteur, plan)
        load.excuse(_check_at_rest(api, recorder, audit))
        while load.finished < load.created:
            load.step(refill=False)
            time.sleep(0.05)
        _check_refusal(api)
        _check_for_leaks(api, recorder)
        _check_at_rest(api, recorder, audit)
    except (ToolError, TimeoutError) as error:
        failures.append(str(error))
    audit.close()
    history = audit.history
    save(cluster.folder / "history.jsonl", history)
    breaches = Audit().replay(history) + failures
    entries = [
        (body["metadata"]["name"], e)
        for *_, body in history
        for e in body.get("status", {}).get("allocation", ())
    ]
    split, preempted = (
        len({name for name, entry in entries if field in entry}) for field in ("shares", "preempted")
    )
    preemptees = {name for name, entry in entries if "preempted" in entry}
    rebalanced = len({name for name, entry in entries if "movedAt" in entry} - preemptees)
    seconds, faults = time.monotonic() - started, dict(saboteur.done)
    return Report(
        load.finished,
        seconds,
        len(history),
        load.longest_wait,
        split,
        preempted,
        rebalanced,
        faults,
        breaches,
    )


def _set_up(cluster: Cluster, chance: random.Random) -> None:
    cluster.add_namespace(NAMESPACE)
    cluster.add_nodes(
        *(
            fake_node(f"{name}-{number}", name)
            for name in churn.CAPACITIES.keys() - {churn.GROWING}
            for number in (1, 2)
        )
    )
    cluster.api.create(manifest("scheduling.k8s.io/v1", "PriorityClass", churn.URGENT, value=1000))
    for capacity in churn.capacities(chance):
        namespace = cluster.add_namespace(capacity["metadata"]["name"])
        if "termsFrom" in capacity["spec"]:
            cluster.api.create(manifest("v1", "ConfigMap", "rates", namespace, data={"price": "0.5"}))
        cluster.api.create(capacity)
    wait_for(lambda: all(map(is_true, cluster.api.list("Capacity"))), PATIENCE_SECONDS, "Ready capacities")


def _churn_under_faults(load: churn.Churn, saboteur: Saboteur, plan: Plan) -> None:
    next_report = time.monotonic() + _REPORT_SECONDS
    with ThreadPoolExecutor(1) as pool:
        sabotage = pool.submit(saboteur.run, plan.pause)
        try:
            while not sabotage.done():
                if load.created >= plan.apps and saboteur.tried_everything:
                    saboteur.stop.set()
                load.step(refill=True)
                if time.monotonic() > next_report:
                    next_report += _REPORT_SECONDS
                    print(f"  {load.finished} apps placed, {saboteur.done.total()} faults", flush=True)
                time.sleep(0.05)
        finally:
            saboteur.stop.set()
        sabotage.result()


def _check_at_rest(api: Api, recorder: Recorder, audit: LiveAudit) -> float:
    """No app ends meanwhile, so what still waits must not fit. Returns the seconds that this took."""
    started = time.monotonic()
    while True:
        churn.grow(api, recorder)
        faults = ["rest: the writes never stop"]
        if time.monotonic() > recorder.changed_at(NAMESPACE) + _QUIET_SECONDS:
            audit.catch_up()
            if not (faults := audit.faults_at_rest()):
                return time.monotonic() - started
        if time.monotonic() > started + churn.STARVED_SECONDS:
            raise ToolError("\n".join(faults))
        time.sleep(0.5)


def _check_refusal(api: Api) -> None:
    def says_why() -> bool:
        status = api.get("MicroserviceApp", "too-big", NAMESPACE)["status"]
        reasons = {condition["reason"] for condition in status["conditions"]}
        return "CanNeverFit" in reasons and not status.get("allocation")

    wait_for(says_why, PATIENCE_SECONDS, "too-big to hold nothing and say that it can never fit")


def _check_for_leaks(api: Api, recorder: Recorder) -> None:
    """With every app gone no usage may be reported, and an app that needs every last CPU must fit."""

    def nothing_is_used() -> bool:
        usage = [capacity["status"].get("used", {}) for capacity in api.list("Capacity")]
        return not any(amount(quantity) for used in usage for quantity in used.values())

    api.delete("MicroserviceApp", None, NAMESPACE)
    wait_for(nothing_is_used, PATIENCE_SECONDS, "all quota to return")
    api.delete("Node", f"{churn.GROWING}-1")
    whole = [
        microservice(name, str(cpu), location=place) for name, (_, place, cpu) in churn.CAPACITIES.items()
    ]
    _place(api, recorder, app("everything", NAMESPACE, *whole))


def _place(api: Api, recorder: Recorder, body: Json) -> None:
    name = api.create(body)["metadata"]["name"]

    def is_ready() -> bool:
        churn.grow(api, recorder)
        return is_true(api.get("MicroserviceApp", name, NAMESPACE))

    wait_for(is_ready, PATIENCE_SECONDS, f"{name} to be Ready")
