"""The planner benchmark's figures for whole commands: `plan` with Nodes, `--help` and `import`."""

import contextlib
import io
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from random import Random

from hack.bench_figures import Figure, seconds
from hack.cluster import objects
from hack.cluster.programs import ROOT
from swarmbid.planner.dry_run import Run
from swarmbid.planner.importer import imported
from swarmbid.planner.input.loader import Manifest, read_manifests
from swarmbid.planner.offline import plan_offline
from swarmbid.planner.yaml_writer import to_yaml

_POOLS = 12


def with_nodes() -> Iterator[Figure]:
    small, large = (_planning_seconds(nodes, apps) for nodes, apps in ((500, 200), (5000, 2000)))
    ratio = large / small
    yield Figure("500 to 5,000 nodes, at most 12 times", f"time x{ratio:.1f}, {large:.1f} s", ratio <= 12)


def commands() -> Iterator[Figure]:
    ratio = _command_seconds("--help") / _command_seconds("plan", "-f", str(ROOT / "manifests/examples"))
    yield Figure("--help against plan, at most 0.5", f"{ratio:.2f}", ratio <= 0.5)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        (path := Path(folder, "app.yaml")).write_text(to_yaml(_manifests_to_import()))

        def read() -> list[Manifest]:
            return read_manifests([path], None, recursive=False)

        ratio = _least(lambda: to_yaml(each.body for each in imported(read(), "shop"))) / _least(read)
    yield Figure("import against reading, at most 3", f"{ratio:.1f}", ratio <= 3)


def _least(action: Callable[[], object], runs: int = 3) -> float:
    return min(seconds(action) for _ in range(runs))


def _planning_seconds(nodes: int, apps: int) -> float:
    """The apps fill about a third of the nodes' CPU."""
    random, size = Random(0), {"cpu": "8", "memory": "32Gi"}
    bodies = [objects.capacity(f"c{i}", price=random.randint(10, 99) / 100, quota={}) for i in range(_POOLS)]
    bodies += (objects.fake_node(f"n{i}", f"c{i % _POOLS}", allocatable=size) for i in range(nodes))
    for index in range(apps):
        parts = (
            objects.microservice(f"m{i}", f"{random.randint(1, 20)}00m", replicas=random.randint(1, 3))
            for i in range(3)
        )
        bodies.append(objects.app(f"a{index}", "default", *parts))
    manifests = [Manifest("generated", body) for body in bodies]
    return _least(lambda: plan_offline(manifests, "default", Run()), runs=2)


def _command_seconds(*arguments: str) -> float:
    command, times = [str(Path(sys.executable).with_name("swarmbid")), *arguments], []
    for _ in range(5):
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run(command, check=True, capture_output=True)
        times.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
    return float(min(times))


def _manifests_to_import() -> Iterator[object]:
    """128 Deployments, each with a Service and ten variables, of which two name other Services."""
    for index in range(128):
        body = objects.workload(f"w{index}", "shop")
        pod = body["spec"]["template"]
        values = {f"SETTING_{i}": f"value {index} {i}" for i in range(8)}
        values |= {f"PEER_{i}_URL": f"http://w{(index + i) % 128}:80" for i in (1, 2)}
        pod["spec"]["containers"][0]["env"] = [{"name": name, "value": text} for name, text in values.items()]
        yield body
        spec = {"selector": pod["metadata"]["labels"], "ports": [{"port": 80}]}
        yield objects.manifest("v1", "Service", f"w{index}", "shop", spec=spec)
