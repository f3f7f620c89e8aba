"""What a network has searched and reported, and where a restart must take up its work."""

from igwn_segments import segment, segmentlist

from rpstream.io.results.journal import Journal, JournalError
from rpstream.messages import Status
from rpstream.pipeline.directory import recall
from rpstream.stream import wire

KEY, VERSION = "progress", 1


class Progress:
    """A restart reports again from the checkpoint, and searches again from the first verdict that was still open."""

    def __init__(self, journal: Journal, checkpoint_ns: int | None) -> None:
        self._journal, state = journal, recall(journal, KEY)
        if state.get("version", VERSION) != VERSION:
            raise JournalError(
                f"{journal.name}: its progress is version {state['version']}; this release reads {VERSION}"
            )
        with journal.reporting("its progress is damaged"):
            self.resume_ns = int(state["time_ns"]) if state else None
            self.searched = segmentlist(segment(int(start), int(stop)) for start, stop in state.get("searched", ()))
        self.searched.coalesce()
        self.reported_ns = checkpoint_ns
        self._heard_ns: int | None = None  # where this run's data began

    def hear(self, start_ns: int, searched: segmentlist) -> None:
        self.searched |= searched
        self._heard_ns = start_ns if self._heard_ns is None else min(start_ns, self._heard_ns)

    def report(self, status: Status, done_ns: int | None) -> Status:
        """Fill in the time since the last status. On the wire, one from before the first data spans 0 to 0."""
        if done_ns is None or self._heard_ns is None:
            return {**status, "start_ns": self.reported_ns or 0, "stop_ns": self.reported_ns or 0}
        start_ns = min(self._heard_ns, done_ns) if self.reported_ns is None else self.reported_ns
        self.reported_ns = stop_ns = max(start_ns, done_ns)
        span = segmentlist([segment(start_ns, stop_ns)]).coalesce()
        unheard = segmentlist([segment(0, self._heard_ns)])
        gaps = (("not running", (span - self.searched) & unheard), ("no detector", span - self.searched - unheard))
        return {
            **status,
            "start_ns": start_ns,
            "stop_ns": stop_ns,
            "searched": [[start, stop] for start, stop in span & self.searched],
            "gaps": [(start, stop, reason) for reason, spans in gaps for start, stop in spans],
        }

    def save(self, open_ns: int, decided_ns: int, checkpoint_ns: int | None) -> None:
        self.searched -= segmentlist([segment(0, checkpoint_ns or 0)])
        searched = [tuple(span) for span in self.searched & segmentlist([segment(0, decided_ns)])]
        self._journal.remember(
            {KEY: wire.encode({"version": VERSION, "time_ns": max(open_ns, 1), "searched": searched})}
        )
