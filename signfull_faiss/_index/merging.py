"""`merge_from`."""

from dataclasses import replace

import numpy as np

from signfull_faiss._core.options import require_alike
from signfull_faiss._inputs import checks
from signfull_faiss._persist.snapshot import Parts
from signfull_faiss._storage.table import NO_ROWS


def merge(target: Parts, source: Parts) -> int:
    """Copy the rows of a source that has none hidden, and give their count. Hold both locks."""
    ours, theirs, keeper = target.core.table, source.core.table, target.keeper
    mine, other, ids = target.core.codec, source.core.codec, source.core.table.ids.fixed
    takes_vectors = keeper and other.encoder.is_exact
    if takes_vectors:
        require_alike((replace(other, metric=mine.metric), theirs.store), (other, theirs.store))
    elif keeper and keeper.can_move_rows:
        require_alike((mine.as_trained, ours.store), (other.as_trained, theirs.store))
    else:
        require_alike((mine, ours.store), (other, theirs.store))
    if not len(theirs):
        return 0
    ours.ids.check_new(ids)
    batch = theirs.store.take(np.arange(len(theirs)))
    if keeper and takes_vectors:
        keeper.write(checks.rows(batch["codes"].view(np.float32), mine.encoder.d), ids, NO_ROWS)
    elif keeper:
        keeper.merge(other, batch, ids)
    else:
        ours.update(batch, ids, NO_ROWS)
    return len(theirs)
