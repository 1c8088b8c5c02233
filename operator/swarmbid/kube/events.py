"""Records Events in the background, one at a time. An object never gets the same Event twice in a row."""

import asyncio
import logging
import time
from collections import deque

from swarmbid.kube.interface import Api, ApiError
from swarmbid.kube.objects import Json, Key, timestamp
from swarmbid.kube.resources import EVENTS, Resource, Write

_BACKLOG = 2000
_QUIET_PERIOD = 0.5
_LONGEST_WAIT = 30.0
_MESSAGE_LENGTH = 1024

logger = logging.getLogger(__name__)


class EventRecorder:
    def __init__(self, api: Api, component: str) -> None:
        self._api, self._component = api, component
        self._backlog: deque[Json] = deque(maxlen=_BACKLOG)
        self._last_recorded: dict[str, tuple[str, str]] = {}
        self._has_events = asyncio.Event()

    def forget(self, uid: str) -> None:
        """Lets the object's last Event be recorded again, as it must be once it has expired."""
        self._last_recorded.pop(uid, None)

    def record(self, object_reference: Json, reason: str, message: str, *, warning: bool = False) -> None:
        if self._last_recorded.pop(object_reference["uid"], None) != (reason, message):
            where = {
                "kind": object_reference["kind"],
                "object": f"{object_reference['namespace']}/{object_reference['name']}",
            }
            logger.info(message, extra=where | {"reason": reason})
            self._backlog.append(self._event(object_reference, reason, message, warning))
            self._has_events.set()
        self._last_recorded[object_reference["uid"]] = (reason, message)
        if len(self._last_recorded) > _BACKLOG:
            del self._last_recorded[next(iter(self._last_recorded))]

    async def run(self) -> None:
        while True:
            await self._has_events.wait()
            # During a burst, wait for a quiet period, so that Events do not slow down pod creation.
            for _ in range(round(_LONGEST_WAIT / _QUIET_PERIOD)):
                self._has_events.clear()
                await asyncio.sleep(_QUIET_PERIOD)
                if not self._has_events.is_set() or len(self._backlog) > _BACKLOG // 2:
                    break
            while self._backlog:
                event = self._backlog.popleft()
                try:
                    await self._api.send(Write("create", EVENTS, (event["metadata"]["namespace"], ""), event))
                except ApiError as error:
                    logger.debug("Dropped an Event: %s", error)

    def _event(self, object_reference: Json, reason: str, message: str, warning: bool) -> Json:
        now = timestamp(time.time())
        # Named by the time, as kubectl lists Events of the same second by name.
        name = f"{object_reference['name'][:200].rstrip('.-')}.{time.time_ns():x}"
        return EVENTS.body(
            {"namespace": object_reference["namespace"], "name": name},
            involvedObject=object_reference,
            reason=reason,
            message=message[:_MESSAGE_LENGTH],
            type="Warning" if warning else "Normal",
            source={"component": self._component},
            firstTimestamp=now,
            lastTimestamp=now,
            count=1,
        )


def object_reference(resource: Resource, key: Key, uid: str) -> Json:
    """The object that an Event is about."""
    return {
        "apiVersion": resource.api_version,
        "kind": resource.kind,
        "namespace": key[0],
        "name": key[1],
        "uid": uid,
    }
