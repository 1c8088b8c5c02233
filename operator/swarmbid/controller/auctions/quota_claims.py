"""What newly placed apps will still create. A ResourceQuota does not count that yet."""

from collections.abc import Sequence

from swarmbid.kube.objects import Key
from swarmbid.scheduling.resource_quota import QuotaUsage


class QuotaClaims:
    def __init__(self) -> None:
        self._claims: dict[str, dict[str, Sequence[QuotaUsage]]] = {}  # by namespace and app

    def set(self, key: Key, usage: Sequence[QuotaUsage]) -> bool:
        """Returns whether the app's claim has changed."""
        namespace, name = key
        claims = self._claims.setdefault(namespace, {})
        before = claims.pop(name, ())
        if usage:
            claims[name] = usage
        if not claims:
            del self._claims[namespace]
        return list(before) != list(usage)

    def of_others(self, key: Key) -> list[QuotaUsage]:
        claims = self._claims.get(key[0], {})
        return [usage for name, claim in claims.items() if name != key[1] for usage in claim]
