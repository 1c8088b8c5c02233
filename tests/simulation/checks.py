"""Shows every write of the simulated API server to the judge."""

from hack.judge.audit import Audit
from hack.judge.cluster import KINDS


class Breach(AssertionError):
    pass


def audit_of(server, loop, on_breach):
    audit = Audit()
    audit.judge.cluster.admit = server.admission.size_after

    def see(old, new):
        for fault in audit.see("MODIFIED" if new else "DELETED", new or old, loop.time()):
            on_breach(Breach(fault))

    for kind in KINDS:
        server.observers[kind].append(see)
    return audit
