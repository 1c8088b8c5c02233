"""Lets the pool read ConfigMaps in just those namespaces whose Capacity has private terms."""

from collections.abc import Callable

from swarmbid.controller.capacity.rbac import grant, owner_reference
from swarmbid.kube.index import both
from swarmbid.kube.interface import Api
from swarmbid.kube.objects import key_of
from swarmbid.kube.resources import ROLE_BINDINGS, Query, creation, deletion
from swarmbid.kube.store import Store

_NAME = "swarmbid-pool-terms"


class TermsAccess:
    def __init__(self, api: Api, namespace: str, account: str, enqueue: Callable[[str], None]) -> None:
        self._api, self._grant = api, grant(_NAME, namespace, account)
        query = Query(ROLE_BINDINGS, fields=f"metadata.name={_NAME}", metadata_only=True)
        self.bindings = Store(query, lambda body: key_of(body)[0])
        self.bindings.listen(lambda old, new: enqueue(both(old, new)[0]))

    async def set(self, namespace: str, *, is_needed: bool) -> None:
        key = namespace, _NAME
        if is_needed == (key in self.bindings.items):
            return
        if not is_needed:
            await self._api.send(deletion(ROLE_BINDINGS, key))
            return
        metadata = {
            "namespace": namespace,
            "name": _NAME,
            "ownerReferences": [await owner_reference(self._api, _NAME)],
        }
        self.bindings.apply(
            await self._api.send(creation(ROLE_BINDINGS, ROLE_BINDINGS.body(metadata, **self._grant)))
        )
