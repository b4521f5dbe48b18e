"""A neighbour graph for scikit-learn's estimators that take `metric="precomputed"`."""

from typing import Any, Self

import faiss
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from signfull_faiss import SignFullIndex, build_index
from signfull_faiss._coding.encoders import WIDEST_HELD
from signfull_faiss._core.settings import USUAL_RECALL, WIDEST
from signfull_faiss._inputs import checks

__all__ = ["SignFullTransformer"]

_METRICS = {"cosine": "cosine", "l2": "l2", "euclidean": "l2"}


class SignFullTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Like `KNeighborsTransformer`, keeping only codes of the training rows.

    `transform` gives a sparse graph from each row to its nearest training rows. On dense data the
    index is built for a recall. On sparse data, or with `nbits` or any argument after it but `seed`
    and `nprobe`, it is the paper's index of signs.

    Args:
        n_neighbors: at least that of the estimator that follows.
        mode: "distance" gives the distances to `n_neighbors + 1` rows, since a training row finds
            itself. "connectivity" gives ones, for `n_neighbors` rows.
        metric: "cosine" gives 1 - the cosine, and "euclidean" or "l2" the Euclidean distance.
        recall: the share of the true neighbours to find. By default 0.95.
        nbits: by default the number of features, kept between 256 and 1,024.
        encoder: by default "orthogonal", or "gaussian" past 16,384 features.
        center, store, estimator, seed: as in `SignFullIndex`.
        nprobe: the lists that an IVF store searches.

    Attributes:
        index_: the fitted `SignFullIndex`.
    """

    mode, recall = "distance", None  # pickles from earlier releases lack these

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        mode: str = "distance",
        metric: str = "cosine",
        recall: float | None = None,
        nbits: int | None = None,
        encoder: str | None = None,
        center: bool | None = None,
        store: str | None = None,
        estimator: str | None = None,
        nprobe: int | None = None,
        seed: int = 0,
    ) -> None:
        self.n_neighbors, self.mode, self.metric, self.recall = n_neighbors, mode, metric, recall
        self.nbits, self.encoder, self.center, self.store = nbits, encoder, center, store
        self.estimator, self.nprobe, self.seed = estimator, nprobe, seed

    def fit(self, X: ArrayLike | sparse.spmatrix, y: object = None) -> Self:
        X = validate_data(self, X, accept_sparse="csr")
        checks.integer("n_neighbors", self.n_neighbors, 1, checks.MAX_K - 1)
        checks.choice("mode", self.mode, ("distance", "connectivity"))
        index = self._build_index(X, _METRICS[checks.choice("metric", self.metric, _METRICS)])
        if self.nprobe is not None:
            index.nprobe = self.nprobe
        self.index_, self._n_features_out = index, index.ntotal
        return self

    def transform(self, X: ArrayLike | sparse.spmatrix) -> sparse.csr_matrix:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        D, I = self.index_.search(X, min(self._count, self.index_.ntotal))
        short = np.flatnonzero(I[:, -1] < 0)  # too few in the probed lists or buckets
        if short.size:
            D[short], I[short] = self._search_everywhere(X[short], I.shape[1])
        distances = 1 - D if self.metric == "cosine" else np.sqrt(D)
        values = distances if self.mode == "distance" else np.ones_like(D)
        starts = np.arange(len(I) + 1) * I.shape[1]
        shape = len(I), self.index_.ntotal
        return sparse.csr_matrix((values.ravel(), I.ravel(), starts), shape)

    @property
    def _count(self) -> int:
        return self.n_neighbors + 1 if self.mode == "distance" else self.n_neighbors

    def _build_index(self, X: np.ndarray | sparse.csr_matrix, metric: str) -> SignFullIndex:
        names, d = ("nbits", "encoder", "center", "store", "estimator"), X.shape[1]
        given = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        if self.recall is not None and given:
            raise ValueError(
                f"with recall, the index chooses {next(iter(given))} for itself: drop one of the "
                "two arguments"
            )
        if self.recall is not None or not (given or sparse.issparse(X) or d > WIDEST):
            recall = USUAL_RECALL if self.recall is None else self.recall
            return build_index(X, recall, metric=metric, k=self._count, seed=self.seed)
        usual: dict[str, Any] = {
            "nbits": min(max(d + -d % 8, 256), 1024),
            "encoder": "gaussian" if d > WIDEST_HELD else "orthogonal",
        }
        index = SignFullIndex(d, metric=metric, seed=self.seed, **usual | given)
        index.train(X)
        index.add(X)
        return index

    def _search_everywhere(
        self, X: np.ndarray | sparse.csr_matrix, k: int
    ) -> tuple[np.ndarray, np.ndarray]:
        index = self.index_
        if hasattr(index, "nlist"):
            return index.search(X, k, faiss.SearchParametersIVF(nprobe=index.nlist))
        return index.subset(np.arange(index.ntotal)).search(X, k)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags
