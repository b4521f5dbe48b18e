"""What the kinds of `MultiVectorIndex` share: an id names a document of many vectors."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from signfull_faiss._inputs import checks, identifiers, vector_sets
from signfull_faiss._inputs.vector_sets import VectorSets
from signfull_faiss._multi import measuring
from signfull_faiss._tuning.kind import SelfTuning


@dataclass(frozen=True, eq=False, kw_only=True)
class Documents(SelfTuning):
    class_name: ClassVar[str] = "MultiVectorIndex"
    ids_name: ClassVar[str] = "documents"

    @property
    def needs_ids(self) -> bool:
        return True

    def shown_options(self) -> dict[str, Any]:
        return {"d": self.d, "metric": self.metric.name, "recall": self.target.recall}

    def checked_queries(self, x: checks.Rows) -> tuple[checks.Rows, int]:
        queries = list(vector_sets.checked_sets(x, self.d, self.metric, "query"))
        return queries, len(queries)

    def require_range_search(self) -> None:
        raise TypeError("a MultiVectorIndex has no range search: call search with a large k")

    def checked_input(
        self, x: checks.Rows, ids: np.ndarray | None
    ) -> tuple[VectorSets, np.ndarray | None]:
        documents = vector_sets.documents(x, self.d, self.metric, self.allocator)
        if ids is None:
            return documents, None
        if ids.size != len(documents):
            raise ValueError(f"expected {len(documents)} ids, one a document, got {ids.size}")
        return documents, identifiers.of_rows(ids, len(documents))

    def sample_queries(self, queries: checks.Rows, fewest: int) -> VectorSets:
        each = vector_sets.checked_sets(queries, self.d, self.metric, "query")
        distinct = list({query.tobytes(): query for query in each if query.any()}.values())
        if len(distinct) < fewest:
            raise ValueError(
                f"expected at least {fewest} different queries, and better a few hundred, "
                f"got {len(distinct)}"
            )
        chosen = np.random.default_rng(0).permutation(len(distinct))[: measuring.QUERIES]
        return VectorSets.from_list([distinct[number] for number in chosen], self.d)
