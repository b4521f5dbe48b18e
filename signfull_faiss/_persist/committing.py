"""An index and the file that it commits to."""

from signfull_faiss._persist import snapshot as snapshots
from signfull_faiss._persist.journal import Journal
from signfull_faiss._persist.snapshot import Parts
from signfull_faiss._runtime.memory import on_disk


def opened(journal: Journal) -> Parts:
    snapshot = journal.load()
    if snapshot.settings.get("kind") != "SignFullIndex":
        raise ValueError(
            f"only a SignFullIndex takes commits, and {journal.path} holds a "
            f"{snapshot.settings.get('kind')}: load it with read_index"
        )
    with snapshots.as_damage():
        parts = snapshots.restore(snapshot)
    parts.core.table.verifies_late = True
    if parts.core.table.store.state(False):
        journal.follow(snapshots.take(parts, True, _has_lookups(journal)))
    return parts


def commit(parts: Parts, journal: Journal) -> None:
    """Hold `lock.changing`."""
    with on_disk(journal.path.parent):
        is_done = journal.append(snapshots.take(parts, True, _has_lookups(journal)))
    if not is_done:
        rewrite(parts, journal)


def rewrite(parts: Parts, journal: Journal) -> None:
    """The index takes its rows from the new file, which frees the pages that it had changed."""
    table = parts.core.table
    with on_disk(journal.path.parent):
        table.store.expect("SEQUENTIAL")
        table.verify_now()  # or damage would get a new checksum
        table.ids.spell_out()
        journal.rewrite(snapshots.take(parts, for_commits=True, with_lookups=True))
        table.store.expect("RANDOM")
    fresh = opened(journal)
    table.take_over(fresh.core.table)
    parts.attached.update(fresh.attached)


def _has_lookups(journal: Journal) -> bool:
    """A file from `write_index` gets them when it is first written anew, and not in a commit."""
    return "rows/slots" in journal.names
