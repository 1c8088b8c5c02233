"""Commands for the fault proxy.

`pod` narrows a fault to the pods whose NAMESPACE/NAME contains it, and `path` to the URLs that do.
"""

from collections.abc import Sequence

from hack.cluster.api import Api

ORDERS_PATH = "/faults"


class Faults:
    def __init__(self, proxy: Api) -> None:
        self._proxy = proxy

    def fail(
        self,
        status: int,
        *,
        rate: float = 1,
        pod: str = "",
        path: str = "",
        methods: Sequence[str] = (),
        applied: bool = False,
    ) -> None:
        """Answer a share of requests with `status` until healed; with `applied`, after they took effect."""
        self._order("fail", status=status, rate=rate, pod=pod, path=path, methods=methods, applied=applied)

    def stall(self, *, pod: str = "", path: str = "", methods: Sequence[str] = ()) -> None:
        """Leave new requests unanswered until healed, then drop them."""
        self._order("stall", rate=1, pod=pod, path=path, methods=methods)

    def heal(self) -> None:
        self._order("heal")

    def hits(self) -> int:
        """How many requests have been failed or stalled so far."""
        return self._order("count")

    def cut_watches(self) -> int:
        """Reset the open watches, and return how many there were."""
        return self._order("cut", pod="", path="")

    def expire_watches(self) -> int:
        """End the open watches with 410 Gone."""
        return self._order("expire", pod="", path="")

    def silence_watches(self, *, pod: str = "", path: str = "") -> int:
        """Keep the open watches connected, but never send on them again."""
        return self._order("silence", pod=pod, path=path)

    def revoke(self, token: str) -> None:
        """Answer 401 to this token from now on."""
        self._order("revoke", token=token)

    def _order(self, action: str, **details: object) -> int:
        return int(self._proxy.request("POST", ORDERS_PATH, {"action": action, **details})["count"])
