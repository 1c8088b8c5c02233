"""One capacity's agent. Its only durable state is its Capacity's status, so it can restart at any step."""

import asyncio
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

from swarmbid.agent.bidding import HEARTBEAT_PERIOD, BidWorker, Calls
from swarmbid.agent.holds import Holds, settled_verdict, won_by
from swarmbid.agent.informers import AgentInformers
from swarmbid.agent.live_terms import LiveTerms, TermsSource
from swarmbid.agent.metrics import HOLDS
from swarmbid.agent.private_terms import ConfigMapTerms, PrivateTerms
from swarmbid.api.status import MAX_MESSAGES_LENGTH, CapacityStatus
from swarmbid.auction.model.messages import PROTOCOL_VERSION, Message
from swarmbid.kube.conditions import updated_conditions
from swarmbid.kube.interface import Api, ApiError
from swarmbid.kube.objects import digest, to_json
from swarmbid.kube.resources import CAPACITIES, status_update
from swarmbid.kube.store import Follow
from swarmbid.scheduling.capacity_fit import RoomHost
from swarmbid.scheduling.growth import node_templates
from swarmbid.state.auction_status import Epoch, EpochId
from swarmbid.state.bid_status import AuctionEntry, entries_to_text
from swarmbid.state.capacities import Capacity
from swarmbid.state.capacity_status import readiness, with_room
from swarmbid.state.conditions import UNREADABLE_TERMS, has_reason
from swarmbid.state.private_terms import TermsReading
from swarmbid.state.usage import Usage

_REPORT_DELAY = 0.2  # batches changes that are not urgent into one write
_CLEAN_UP_DELAY = 0.75
_RESERVED_FOR_HOLDS = 128 * 1024


@dataclass(frozen=True)
class AgentContext:
    """What the agents of one process share."""

    api: Api
    informers: AgentInformers
    clock: Callable[[], float]
    new_writer_id: Callable[[], str]  # returns an ID that is unique among all writes
    enqueue: Callable[[str], None]
    follow: Follow
    calls: Calls
    terms_source: TermsSource | None


class Agent:
    def __init__(self, name: str, context: AgentContext) -> None:
        self._name = name
        self._context = context
        self._informers = context.informers
        self._usage: Usage | None = None
        self._report: CapacityStatus | None = None
        # The UID and writer of the last status that the cache has caught up with.
        self._trusted: tuple[str, str | None] | None = None
        self._has_written = False
        self._report_at = 0.0  # infinite while nothing has changed
        self._clean_up_at: float | None = None
        enqueue = partial(context.enqueue, name)
        self._bid_worker = BidWorker(name, context.calls, enqueue)
        stored = ConfigMapTerms(name, context.follow, enqueue)
        self._private_terms = PrivateTerms(stored, LiveTerms(context.terms_source, context.clock, enqueue))
        self._terms: TermsReading | None = None

    def stop(self) -> None:
        """Ends its watch, its queries and its jobs. The next step starts them again."""
        self._private_terms.stop()
        self._bid_worker.keep_only(())

    def room_changed(self, *, may_have_grown: bool) -> None:
        """More room is published at once, because pending apps wait for it."""
        self._usage = self._report = None
        self._report_at = 0.0 if may_have_grown else self._report_at

    async def step(self) -> float:
        """Reconciles the Capacity's status. Returns the seconds until the next step, or infinity."""
        capacity = self._informers.capacities.capacity(self._name)
        has_nodes = self._name in self._informers.nodes_of
        if capacity is None or capacity.spec is None or not (has_nodes or capacity.may_grow):
            self.stop()
            return math.inf
        self._terms = self._private_terms.reading(capacity.spec)
        if capacity.spec.terms_from and self._terms is None:
            return math.inf  # It must not bid on the list terms just because it has only started.
        if not self._informers.has_synced:
            return math.inf

        # 1. If another process wrote the status, it may have seen newer allocations, so list the apps again.
        if not self._has_caught_up_with(capacity):
            await self._informers.apps.refresh(self._context.api)
            self._trusted = capacity.uid, capacity.status.writer
            return 0

        # 2. Bid and hold in every open auction. Entries of closed auctions are dropped.
        now = asyncio.get_running_loop().time()
        published = self._informers.capacities.entries_of(self._name)
        entries = self._entries(capacity, published)
        has_news = any(entry is not published.get(entry.epoch) for entry in entries)

        # 3. Write auction entries at once, and other changes after a short delay.
        if self._report is None or self._report_at == math.inf:
            self._report_at = min(self._report_at, now + _REPORT_DELAY)
        if has_news or self._report_at <= now:
            self._report_at = math.inf
            status = self._status(capacity, entries)
            if status != capacity.status:
                if not has_news and (rest := self._spare_time(capacity, status, now)) > 0:
                    self._report_at = now + rest
                    return rest
                await self._write(capacity, status)
                _count_holds(published, entries)
                self._clean_up_at = None
                return 0
        return self._report_at - now

    def time_to_heartbeat(self) -> float:
        """No event comes while a search runs, so the agent sets a timer to say that it is alive."""
        auctions, workers = self._informers.auctions, self._context.calls.workers
        slow = (epoch for epoch in auctions.followed_by(self._name) if auctions.is_overdue(epoch))
        periods = (epoch.deadline * HEARTBEAT_PERIOD for epoch in slow if workers.has_jobs(epoch.id))
        return min(periods, default=math.inf)

    def _spare_time(self, capacity: Capacity, status: CapacityStatus, now: float) -> float:
        """A write that only drops lost bids waits: for the app's pods, or for the next auction's write."""
        has_held = any(each.is_final for each in self._informers.capacities.entries_of(self._name).values())
        if has_held or status.model_copy(update={"auctions": capacity.status.auctions}) != capacity.status:
            return 0.0
        self._clean_up_at = self._clean_up_at or now + _CLEAN_UP_DELAY
        return self._clean_up_at - now

    def _has_caught_up_with(self, capacity: Capacity) -> bool:
        return self._trusted == (capacity.uid, capacity.status.writer)

    def _entries(self, capacity: Capacity, published: Mapping[EpochId, AuctionEntry]) -> list[AuctionEntry]:
        epochs = self._informers.auctions.followed_by(self._name)
        self._bid_worker.keep_only({epoch.id for epoch in epochs})
        if not epochs:
            return []
        held = [(e, hold) for e in epochs if e.id in published and (hold := published[e.id].hold)]
        holds = Holds(self._name, partial(self._usage_of, capacity), held)
        # If the Capacity was recreated, its old holds are lost but may still be recorded, so grant no new
        # ones.
        may_hold = all(capacity.is_object_of(epoch.revision_of(self._name)) for epoch in epochs)
        may_speak = len(capacity.status.auctions or "") < MAX_MESSAGES_LENGTH - _RESERVED_FOR_HOLDS

        entries = []
        for epoch in epochs:
            entry = before = published.get(epoch.id) or AuctionEntry(epoch.id)
            if epoch.revision_of(self._name) == capacity.revision and (may_speak or entry.count):
                verdict = None
                if epoch.is_inherited:
                    verdict = settled_verdict(epoch, self._informers.capacities.entries_in(epoch))
                if verdict is None:
                    if message := self._message(capacity, epoch):
                        entry = replace(
                            entry, message=message, is_for_v1=epoch.protocol_version < PROTOCOL_VERSION
                        )
                    verdict = entry.message.verdict if entry.message else None
                if verdict and may_hold and not entry.is_final and won_by(self._name, verdict):
                    entry = holds.ask(epoch, verdict, entry)
                if epoch.called_first and entry.message:
                    entry = self._with_calls(epoch, entry, is_new=entry.message is not before.message)
            is_overdue = self._informers.auctions.is_overdue(epoch)
            if is_overdue and self._context.calls.take_heartbeat(epoch, asyncio.get_running_loop().time()):
                entry = replace(entry, heartbeats=entry.heartbeats + 1)
            if entry != before:
                entries.append(replace(entry, count=entry.count + 1))
            elif entry.count:
                entries.append(before)
        return entries

    def _message(self, capacity: Capacity, epoch: Epoch) -> Message | None:
        def host() -> RoomHost:
            room, pod_sets = self._usage_of(capacity).room_for(epoch.query)
            # A controller of an earlier release announces the list terms, and they bind.
            terms = self._terms if epoch.announcement.terms[self._name].private else None
            return RoomHost(room, epoch.id.app, pod_sets, terms.rates if terms else None)

        if epoch.is_voluntary and self._terms and has_reason(self._terms.condition, *UNREADABLE_TERMS):
            return None  # A stand-in must move nothing. The controller ends the auction on seeing why.
        # Halfway to the deadline every bidder writes, so that the controller can tell which are down.
        is_overdue = self._informers.auctions.is_overdue(epoch)
        board = self._informers.capacities.messages_in(epoch)
        return self._bid_worker.next_message(epoch, board, host, is_overdue=is_overdue)

    def _with_calls(self, epoch: Epoch, entry: AuctionEntry, *, is_new: bool) -> AuctionEntry:
        """Names the agents that must write next and have not been called yet."""
        assert entry.message is not None
        if is_new and entry.message.verdict:
            return entry  # It calls only winners, and those have written.
        board = self._informers.capacities.messages_in(epoch)
        due = epoch.auction.due({**board, self._name: entry.message} if is_new else board)
        missing = self._informers.auctions.uncalled(epoch, set(due) - {self._name})
        return replace(entry, calls=tuple(sorted({*entry.calls, *missing}))) if missing else entry

    def _usage_of(self, capacity: Capacity) -> Usage:
        if self._usage is None:
            assert capacity.spec is not None
            self._usage = Usage(self._informers, self._name, capacity.spec, capacity.status.node_templates)
        return self._usage

    def _status(self, capacity: Capacity, entries: list[AuctionEntry]) -> CapacityStatus:
        usage, now = self._usage_of(capacity), self._context.clock()
        self._report = self._report or with_room(CapacityStatus(), usage)
        status, stored = self._report.model_copy(), capacity.status
        status.observed_generation = capacity.generation
        if capacity.spec and capacity.spec.autoscaling:
            status.node_templates = node_templates(usage.nodes.values()) or stored.node_templates
        conditions = [readiness(usage)]
        if self._terms:
            conditions.append(self._terms.condition)
            status.room_digest = digest([status.room_digest, self._terms.version])
            status.terms_digest = digest(self._terms.version)
        status.conditions = updated_conditions(stored.conditions, conditions, capacity.generation, now)
        status.auctions = entries_to_text(entries) or None
        status.writer = stored.writer
        # An outdated CRD drops this field. After one write it is left as stored, or writes would never stop.
        status.protocol_version = stored.protocol_version if self._has_written else PROTOCOL_VERSION
        return status

    async def _write(self, capacity: Capacity, status: CapacityStatus) -> None:
        """Conditional on the version that the status was computed from, so a second copy's holds are safe."""
        api, store = self._context.api, self._informers.capacities.store
        status.writer, status.protocol_version = self._context.new_writer_id(), PROTOCOL_VERSION
        write = status_update(CAPACITIES, capacity.key, capacity.uid, capacity.version, to_json(status))
        try:
            written = await api.send(write)
        except ApiError as error:
            self._report_at = 0.0
            if error.status == 409 and (current := await api.get(CAPACITIES, capacity.key)):
                store.apply(current)
            raise
        self._trusted, self._has_written = (capacity.uid, status.writer), True
        store.apply(written)


def _count_holds(published: Mapping[EpochId, AuctionEntry], entries: list[AuctionEntry]) -> None:
    for entry in entries:
        if entry.is_final and not (entry.epoch in published and published[entry.epoch].is_final):
            HOLDS.labels("held" if entry.hold else "withdrawn").inc()
