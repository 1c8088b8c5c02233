"""Valid and invalid objects, for both `plan` and the API server.

Each invalid one comes with a word that both error messages must contain.
"""

from tests.cli.builders import app, capacity, reference, service, template

QOS = capacity()["spec"]["qos"]
WEB, CART, DB = service("web"), service("cart"), service("db")
NAMES = [f"m{number}-{'x' * 58}" for number in range(128)]
LARGEST = [service(name, cpu="1m", location="EU", runningTime="1h") for name in NAMES]


def selecting(**clause):
    return app(service(capacitySelector={"matchExpressions": [{"key": "tier"} | clause]}))


def templated(**spec):
    return app({"name": "web", "template": template(**spec)})


def calling(*callees, name="web", **fields):
    return service(name, calls=[{"to": each} | fields for each in callees])


def most_calls(count):
    return [each | {"calls": [{"to": n} for n in NAMES[-count:]]} for each in LARGEST[:16]] + LARGEST[16:]


NO_QUALITY = {"price": 0, "energy": 0, "bandwidth": 0, "latency": 0}

GOOD = {
    "calls": app(calling("cart", "db", maxLatencyMs=0, gbPerHour=0.5), calling("web", name="cart"), DB),
    "the most calls": app(*most_calls(64)),
    "the most calls of one": app(calling(*NAMES[1:]), *LARGEST[1:]),
    "only traffic weighed": app(calling("db"), DB, weights=NO_QUALITY),
    "rebalance": app(rebalance={"minSaving": 0, "minStay": "0s"}),
    "rebalance by default": app(rebalance={}),
    "a site": capacity(
        links=[{"capacity": "eu", "latencyMs": 0}, {"location": "eu", "latencyMs": 8.5}],
        coordinates={"latitude": -90, "longitude": 8.7},
        egressPricePerGB=0.02,
    ),
    "the most links": capacity(links=[{"capacity": f"{n:x>63}", "latencyMs": 1} for n in range(256)]),
    "queries alone": capacity(termsFrom={"prometheus": {"energy": "avg(carbon)"}}),
    "plain capacity": capacity(),
    "no quota": capacity(quota=None),
    "fractions and suffixes": capacity(quota={"cpu": 0.5, "memory": "1.5Gi", "storage": "1e9"}),
    "odd but valid quantities": capacity(quota={"cpu": "+.5", "memory": "5.", "storage": "9Ei"}),
    "null quantity": capacity(quota={"cpu": None}),
    "extended resources": capacity(quota={"nvidia.com/gpu": 2, "hugepages-2Mi": "1Gi"}),
    "full discount": capacity(discount=1, drain=True),
    "free text location": capacity(location="São Paulo [south]"),
    "selector and tolerations": capacity(
        nodeSelector={"example.com/pool": "a", "bare": ""},
        tolerations=[{"operator": "Exists"}, {"key": "a", "effect": "NoExecute", "tolerationSeconds": 5}],
    ),
    "growth and preemption": capacity(
        preemption="LowerPriority",
        autoscaling={
            "maxNodes": 3,
            "node": {
                "allocatable": {"cpu": 0.5, "pods": 9},
                "labels": {},
                "taints": [{"key": "a", "effect": "NoSchedule"}],
            },
        },
    ),
    "growth by default": capacity(autoscaling={}),
    "shares": app(service(minCapacities=2), service("b", minCapacities=2, maxCapacities=16)),
    "one share, colocated": app(service("a", maxCapacities=1), service("b"), colocate=[["a", "b"]]),
    "reference to a CronJob": app(reference(kind="CronJob")),
    "plain app": app(),
    "longest names": app(service("m" * 63), name="a" * 63),
    "container fields": app(
        service(command=["sh"], args=["-c"], ports=[80, 443], env=[{"name": "A", "valueFrom": {"x": {}}}])
    ),
    "no replicas": app(service(replicas=0)),
    "whole float": app(service(replicas=2.0)),
    "durations": app(service("a", runningTime="1h30m"), service("b", runningTime="0.5d")),
    "template with unknown fields": templated(cpu=0.25, hostUsers=False, restartPolicy="Never"),
    "template with ports": app({"name": "web", "template": template(), "ports": [80], "replicas": 2}),
    "reference": app(reference("web")),
    "one weight": app(weights={"price": 0.5, "energy": 0, "bandwidth": 0, "latency": 0}),
    "weight left out": app(weights={"price": 0, "energy": 0, "bandwidth": 0}),
    "rules": app(WEB, CART, DB, colocate=[["web", "cart"]], spread=[["cart", "db"]], maxPricePerHour=9),
    "locations that agree": app(
        service("a", location="eu"),
        service("b", location="EU"),
        service("c", location="Worldwide"),
        colocate=[["a", "b", "c"]],
    ),
    "case beyond ASCII": app(
        service("a", location="Zürich"), service("b", location="ZÜRICH"), colocate=[["a", "b"]]
    ),
    "selector": selecting(operator="In", values=["gold"]),
    "largest, in pairs": app(
        *LARGEST,
        colocate=[NAMES[start : start + 2] for start in range(0, 128, 2)],
        spread=[NAMES[start % 2 : 32 : 2] for start in range(64)],
    ),
    "largest that the API server compares": app(
        *LARGEST, colocate=[NAMES[start : start + 2] for start in range(0, 128, 2)], spread=[NAMES[::2]] * 8
    ),
    "largest, in one group": app(*LARGEST, colocate=[NAMES] * 8),
}

BAD = {
    "call to a missing microservice": (app(DB, calling("db", "dbb")), "web calls dbb, which is not"),
    "call to a missing one of many": (
        app(*most_calls(63)[:16], *LARGEST[17:], calling("gone")),
        "web calls gone",
    ),
    "call to itself": (app(calling("web")), "web calls itself"),
    "call twice": (app(calling("db", "db"), DB), "db"),
    "too many calls": (app(*most_calls(65)), "at most 1024 calls"),
    "negative limit": (app(calling("db", maxLatencyMs=-1), DB), "maxLatencyMs"),
    "no weight at all": (app(calling("db"), DB, weights=NO_QUALITY | {"traffic": 0}), "at least one weight"),
    "only traffic, and no call": (app(weights=NO_QUALITY | {"traffic": 1}), "only in an app that has calls"),
    "saving in percent": (app(rebalance={"minSaving": 10}), "minSaving"),
    "stay without a unit": (app(rebalance={"minStay": "6"}), "must be a duration"),
    "link without an end": (capacity(links=[{"latencyMs": 1}]), "exactly one of capacity and location"),
    "link twice": (capacity(links=[{"capacity": "a", "latencyMs": n} for n in (1, 2)]), "lists a twice"),
    "latitude off the globe": (capacity(coordinates={"latitude": 151, "longitude": -33}), "latitude"),
    "no source of terms": (capacity(termsFrom={}), "needs configMap or prometheus"),
    "no query": (capacity(termsFrom={"prometheus": {}}), "needs a query"),
    "address of a server": (capacity(termsFrom={"prometheus": {"price": "1", "url": "http://x"}}), "url"),
    "unknown type": (capacity(type="Fog"), "Fog"),
    "no location": (capacity(location=None), "location"),
    "padded location": (capacity(location="EU "), "location"),
    "location read as false": (capacity(location=False), "location"),
    "misspelt field": (capacity(discont=0.1), "discont"),
    "discount above 1": (capacity(discount=1.5), "discount"),
    "negative discount": (capacity(discount=-0.1), "discount"),
    "negative price": (capacity(price=-1), "price"),
    "price as text": (capacity(price="0.4"), "price"),
    "missing quality": (capacity(qos=QOS | {"energy": None}), "energy"),
    "1GB": (capacity(quota={"memory": "1GB"}), "1GB"),
    "negative quantity": (capacity(quota={"cpu": -1}), "cpu"),
    "negative fraction": (capacity(quota={"cpu": -0.5}), "cpu"),
    "negative text": (capacity(quota={"cpu": "-1"}), "cpu"),
    "NaN": (capacity(quota={"cpu": "NaN"}), "NaN"),
    "empty quantity": (capacity(quota={"cpu": ""}), "cpu"),
    "quantity and newline": (capacity(quota={"cpu": "1\n"}), "cpu"),
    "huge exponent": (capacity(quota={"cpu": "1e999999"}), "cpu"),
    "true as quantity": (capacity(quota={"cpu": True}), "cpu"),
    "list as quantity": (capacity(quota={"cpu": [1]}), "cpu"),
    "empty list as quantity": (capacity(quota={"cpu": []}), "cpu"),
    "map as quantity": (capacity(quota={"cpu": {"a": 1}}), "cpu"),
    "empty map as quantity": (capacity(quota={"cpu": {}}), "cpu"),
    "unknown resource": (capacity(quota={"gpu": 1}), "gpu"),
    "too many resources": (capacity(quota={f"a.b/r{n}": 1 for n in range(33)}), "32"),
    "reserved label": (capacity(nodeSelector={"swarmbid.io/capacity": "x"}), "swarmbid.io/capacity"),
    "bad label key": (capacity(nodeSelector={"a b": "x"}), "label key"),
    "bad label value": (capacity(nodeSelector={"a": "x,y"}), "x,y"),
    "Exists with a value": (capacity(tolerations=[{"operator": "Exists", "value": "x"}]), "no value"),
    "toleration without key": (capacity(tolerations=[{"value": "x"}]), "needs the operator"),
    "seconds without effect": (capacity(tolerations=[{"key": "a", "tolerationSeconds": 1}]), "NoExecute"),
    "unknown preemption": (capacity(preemption="Always"), "Always"),
    "negative maxNodes": (capacity(autoscaling={"maxNodes": -1}), "maxNodes"),
    "no deadline": (capacity(autoscaling={"deadlineSeconds": 0}), "deadlineSeconds"),
    "bad allocatable": (capacity(autoscaling={"node": {"allocatable": {"memory": "1GB"}}}), "1GB"),
    "taint without effect": (capacity(autoscaling={"node": {"taints": [{"key": "a"}]}}), "effect"),
    "no capacity": (app(service(maxCapacities=0)), "maxCapacities"),
    "too many capacities": (app(service(minCapacities=17)), "16"),
    "max below min": (app(service(minCapacities=3, maxCapacities=2)), "web has maxCapacities below"),
    "split own Job": (
        app({"name": "web", "template": template(restartPolicy="Never"), "maxCapacities": 2}),
        "web makes a Job",
    ),
    "split and colocated": (
        app(WEB, service("b", minCapacities=2), colocate=[["web", "b"]]),
        "colocate names b",
    ),
    "no spec": (app() | {"spec": None}, "spec"),
    "field beside spec": (app() | {"weights": {}}, "weights"),
    "misspelt metadata": (app() | {"metadata": {"name": "a", "anotations": {}}}, "anotations"),
    "number as label": (app() | {"metadata": {"name": "a", "labels": {"a": 1}}}, "labels"),
    "long app name": (app(name="a" * 64), "63"),
    "capital in app name": (app(name="Shop"), "Shop"),
    "no microservices": (app(microservices=[]), "microservices"),
    "too many microservices": (app(*LARGEST, WEB), "128"),
    "long name": (app(service("m" * 64)), "63"),
    "dot in name": (app(service("a.b")), "a.b"),
    "twin names": (app(WEB, CART, WEB), "two microservices are named web"),
    "twin references": (app(reference(), reference() | {"name": "b"}), "refer to Deployment/web"),
    "no source": (app({"name": "web"}), "web needs exactly one"),
    "two sources": (app(service(template=template())), "web needs exactly one"),
    "empty image": (app(service(image="")), "image"),
    "snake case": (app(service(max_latency_ms=5)), "max_latency_ms"),
    "resources with template": (app(service(image=None, template=template())), "go with image"),
    "args with reference": (app(reference(args=[])), "go with image"),
    "replicas with reference": (app(reference(replicas=0)), "do not go with workloadRef"),
    "ports with reference": (app(reference(ports=[80])), "do not go with workloadRef"),
    "reference to a DaemonSet": (app(reference(kind="DaemonSet")), "DaemonSet"),
    "requests under resources": (app(service(resources={"requests": {"cpu": 1}})), "requests"),
    "ephemeral-storage": (app(service(resources={"ephemeral-storage": 1})), "ephemeral-storage"),
    "negative replicas": (app(service(replicas=-1)), "replicas"),
    "half a replica": (app(service(replicas=1.5)), "replicas"),
    "too many replicas": (app(service(replicas=10_001)), "10000"),
    "port 0": (app(service(ports=[0])), "ports"),
    "twin ports": (app(service(ports=[80, 80])), "80"),
    "number as variable": (app(service(env=[{"name": "A", "value": 1}])), "value"),
    "duration without unit": (app(service(runningTime="30")), "duration"),
    "duration of 0": (app(service(runningTime="0s")), "duration"),
    "nodeName": (templated(nodeName="n1"), "may not set nodeName"),
    "no containers": (templated(containers=[]), "containers"),
    "toleration as text": (templated(tolerations=["edge"]), "tolerations[0]"),
    "number in a nodeSelector": (templated(nodeSelector={"rack": 7}), "nodeSelector.rack"),
    "1GB in a template": (templated(cpu="1GB"), "1GB"),
    "In without values": (selecting(operator="In"), "need values"),
    "Exists with values": (selecting(operator="Exists", values=["a"]), "take none"),
    "weights all zero": (
        app(weights=dict.fromkeys(("price", "energy", "bandwidth", "latency"), 0)),
        "above 0",
    ),
    "negative weight": (app(weights={"price": -1}), "price"),
    "negative cap": (app(maxPricePerHour=-1), "maxPricePerHour"),
    "unknown move policy": (app(movePolicy="Always"), "Always"),
    "group of one": (app(colocate=[["web"]]), "colocate"),
    "twin in a group": (app(spread=[["web", "web"]]), "web"),
    "too many names in groups": (app(*LARGEST, spread=[NAMES] * 9), "1024"),
    "colocate a stranger": (app(WEB, CART, colocate=[["web", "kart"]]), "colocate names kart"),
    "spread a stranger": (app(WEB, CART, spread=[["web", "cart"], ["web", "x"]]), "spread names x"),
    "colocated and spread": (
        app(WEB, CART, DB, colocate=[["web", "cart", "db"]], spread=[["db", "cart"]]),
        "both colocated and spread",
    ),
    "colocated far apart": (
        app(service("a", location="EU"), service("b", location="US"), colocate=[["a", "b"]]),
        "different locations",
    ),
}

# The API server admits these; the controller reports them in a condition.
BEYOND_CEL = {
    "too many pairs": (app(*LARGEST, colocate=[NAMES] * 3, spread=[NAMES] * 2), "both colocated and spread"),
    "spread along a chain": (
        app(WEB, CART, DB, colocate=[["web", "cart"], ["cart", "db"]], spread=[["web", "db"]]),
        "web and db are both colocated and spread",
    ),
    "locations along a chain": (
        app(
            service("web", location="EU"),
            CART,
            service("db", location="US"),
            colocate=[["web", "cart"], ["cart", "db"]],
        ),
        "web in EU, db in US",
    ),
    "locations beyond ASCII": (
        app(service("a", location="Zürich"), service("b", location="US"), colocate=[["a", "b"]]),
        "a in Zürich, b in US",
    ),
    "unknown strategy": (
        app() | {"metadata": {"name": "shop", "annotations": {"swarmbid.io/strategy": "best"}}},
        "cbba-plus",
    ),
}
