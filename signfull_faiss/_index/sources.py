"""What `build_index` takes, as rows with their ids and their metric."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._inputs import checks


class Source(NamedTuple):
    rows: checks.Rows
    ids: np.ndarray | None = None
    metric: str = "cosine"
    files: tuple[Path, ...] = ()


def source_of(x: Any, ids: Any) -> Source:
    source = Source(checks.rows(x))
    return source if ids is None else source._replace(ids=checks.row_ids(ids, source.rows.shape[0]))
