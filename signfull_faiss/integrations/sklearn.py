"""A neighbour graph for scikit-learn's estimators that take `metric="precomputed"`."""

from typing import Any, Self

import faiss
import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from signfull_faiss import SignFullIndex
from signfull_faiss._coding.encoders.gaussian import WIDEST_HELD
from signfull_faiss._inputs import checks

__all__ = ["SignFullTransformer"]


class SignFullTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Like `KNeighborsTransformer`, keeping only the signs of the training rows.

    `transform` gives a sparse graph of the distances from each row to its `n_neighbors + 1`
    nearest training rows: one more than asked, since a training row finds itself.

    Args:
        n_neighbors: at least that of the estimator that follows.
        metric: "cosine" gives 1 - the cosine, and "l2" the Euclidean distance.
        nbits: by default the number of features, kept between 256 and 1,024.
        encoder: by default "orthogonal", or "gaussian" past 16,384 features.
        center, store, estimator, seed: as in `SignFullIndex`.
        nprobe: the lists that an IVF store searches.

    Attributes:
        index_: the fitted `SignFullIndex`.
    """

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        metric: str = "cosine",
        nbits: int | None = None,
        encoder: str | None = None,
        center: bool = False,
        store: str = "BFlat",
        estimator: str | None = None,
        nprobe: int | None = None,
        seed: int = 0,
    ) -> None:
        self.n_neighbors, self.metric, self.nbits = n_neighbors, metric, nbits
        self.encoder, self.center, self.store = encoder, center, store
        self.estimator, self.nprobe, self.seed = estimator, nprobe, seed

    def fit(self, X: Any, y: Any = None) -> Self:
        X = validate_data(self, X, accept_sparse="csr")
        checks.integer("n_neighbors", self.n_neighbors, 1, checks.MAX_K - 1)
        d = X.shape[1]
        index = SignFullIndex(
            d,
            min(max(d + -d % 8, 256), 1024) if self.nbits is None else self.nbits,
            metric=checks.choice("metric", self.metric, ("cosine", "l2")),
            encoder=self.encoder or ("gaussian" if d > WIDEST_HELD else "orthogonal"),
            center=self.center,
            store=self.store,
            estimator=self.estimator,
            seed=self.seed,
        )
        if self.nprobe is not None:
            index.nprobe = self.nprobe
        index.train(X)
        index.add(X)
        self.index_, self._n_features_out = index, index.ntotal
        return self

    def transform(self, X: Any) -> sparse.csr_matrix:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        D, I = self.index_.search(X, min(self.n_neighbors + 1, self.index_.ntotal))
        if (short := np.flatnonzero(I[:, -1] < 0)).size:  # too few in the probed lists or buckets
            D[short], I[short] = self._search_everywhere(X[short], I.shape[1])
        distances = np.sqrt(D) if self.metric == "l2" else 1 - D
        starts = np.arange(len(I) + 1) * I.shape[1]
        shape = len(I), self.index_.ntotal
        return sparse.csr_matrix((distances.ravel(), I.ravel(), starts), shape)

    def _search_everywhere(self, X: Any, k: int) -> tuple[np.ndarray, np.ndarray]:
        index = self.index_
        if hasattr(index, "nlist"):
            return index.search(X, k, faiss.SearchParametersIVF(nprobe=index.nlist))
        return index.subset(np.arange(index.ntotal)).search(X, k)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags
