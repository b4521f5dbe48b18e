"""`IndexIVFPQFastScan`: the rows of the nearest lists against the float query."""

import faiss
import numpy as np
from scipy import sparse

from signfull_faiss._arrays import unpacked
from signfull_faiss._stores import nibbles
from signfull_faiss._stores.base import (
    Arrays,
    Found,
    Probe,
    Store,
    by_dots,
    search_parameters,
    view,
)
from signfull_faiss._stores.lists import Slots, nprobe_for, require_training_rows

_ROUNDS = 12


class FastScanIvf(Store):
    takes_floats = True

    def __init__(self, nbits: int, nlist: int, quantizer: faiss.Index | None = None) -> None:
        super().__init__(nbits)
        self.nlist = nlist
        self.name = f"IVF{nlist},FastScan"
        self.quantizer = faiss.IndexFlatIP(nbits) if quantizer is None else quantizer
        index = faiss.IndexIVFPQFastScan(self.quantizer, nbits, nlist, nbits // 4, 4)
        index.is_trained = True
        self.index = nibbles.use_sign_centroids(index)
        self._slots = Slots(nlist)

    def sibling(self) -> "FastScanIvf":
        """An empty store that shares these lists' centroids."""
        store = FastScanIvf(self.nbits, self.nlist, self.quantizer)
        store.index.nprobe = self.index.nprobe
        return store

    @property
    def is_trained(self) -> bool:
        return self.quantizer.ntotal == self.nlist

    def train(self, codes: np.ndarray, y: np.ndarray) -> None:
        """Spherical k-means on the vectors, seen through their signs and projections.

        y . s estimates an inner product of vectors, whatever the encoder. So a list is the mean of
        its signs, over the length of its mean vector, which is sqrt(mean y . mean s).
        """
        require_training_rows(len(y), self.nlist)
        signs = unpacked(codes)
        rng = np.random.default_rng(0)
        members, lists = rng.permutation(len(y))[: self.nlist], np.arange(self.nlist)
        for _ in range(_ROUNDS):
            empty = np.setdiff1d(np.arange(self.nlist), lists)  # these start again from any row
            members = np.concatenate([members, rng.integers(len(y), size=len(empty))])
            entries = np.ones(len(members), np.float32), (np.concatenate([lists, empty]), members)
            belongs = sparse.csr_array(entries, (self.nlist, len(y)))
            total = belongs @ signs
            energy = np.sum(total * (belongs @ y), axis=1, keepdims=True)
            centroids = total / np.sqrt(np.where(energy > 0, energy, np.inf))
            members, lists = (
                np.arange(len(y)),
                faiss.knn(y, centroids, 1, faiss.METRIC_INNER_PRODUCT)[1][:, 0],
            )
        self.load_model({"centroids": centroids})

    def route(self, codes: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.quantizer.search(y, 1)[1][:, 0]

    def add(self, codes: np.ndarray, columns: Arrays) -> None:
        lists, invlists = columns["list"].astype(np.int64), self.index.invlists
        self._slots.extend(lists)
        order = np.argsort(lists, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(lists[order])) + 1):
            number = int(lists[members[0]])
            start = invlists.list_size(number)
            stop = start + len(members)
            invlists.resize(number, stop)
            faiss.rev_swig_ptr(invlists.get_ids(number), stop)[start:] = members + self.ntotal
            count, width = -(-stop // nibbles.BLOCK), nibbles.BLOCK * codes.shape[1]
            nibbles.write(view(invlists.get_codes(number), count, width), start, codes[members])
        self.index.ntotal += len(codes)

    def clear(self) -> None:
        self.index.reset()
        self._slots = Slots(self.nlist)

    def codes(self, rows: np.ndarray) -> np.ndarray:
        places = self._slots.places(rows)
        offsets = nibbles.locate(places, self.nbits // 8)
        shared = self._slots.read(self.index.invlists, rows, offsets, self.nbits // 4, 16)
        return nibbles.join(shared, places)

    def search(self, y: np.ndarray, probe: Probe) -> Found:
        nprobe = nprobe_for(self.index, probe)
        params = search_parameters(faiss.SearchParametersIVF, probe.allowed, nprobe=nprobe)
        distances, rows = self.index.search(y, probe.width, params=params)
        return by_dots(nibbles.dots(y, distances), rows)

    def settings(self) -> dict[str, int]:
        return {"nprobe": self.index.nprobe}

    def model(self) -> dict[str, np.ndarray]:
        return {"centroids": self.quantizer.reconstruct_n(0, self.quantizer.ntotal)}

    def load_model(self, arrays: Arrays) -> None:
        if arrays["centroids"].shape not in ((0, self.nbits), (self.nlist, self.nbits)):
            raise ValueError("its centroids do not fit its settings")
        self.quantizer.reset()
        self.quantizer.add(arrays["centroids"])
