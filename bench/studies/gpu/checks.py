"""What a scan must give, in NumPy."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from signfull_faiss._device import scoring, search
from signfull_faiss._device.codes import PAGE, SCALE, Codes
from signfull_faiss._device.scan import MASKS_A_WORD, NOTHING, STEP_BITS, PageScan


@partial(jax.jit, static_argnames=("nprobe", "blocks"))
def scan_of(codes: Codes, x: np.ndarray, allowed=None, nprobe=None, blocks=None) -> PageScan:
    """The scan of the first shard."""
    shard, span = jax.tree.map(lambda a: a[0], (codes.shards, codes.spans))
    codes = replace(codes, shards=replace(shard, columns={}), spans=span)
    own = scoring.prepare_queries(codes, x)
    return search.prepare_scan(codes, own, allowed, blocks or codes.search_size.blocks, nprobe)


def compare(scan: PageScan, keys: np.ndarray) -> int:
    """Raise unless each key names the best row of its group. Return how many name a row."""
    keys = np.asarray(keys).reshape(len(keys), -1, PAGE)
    for query, own in enumerate(keys):
        places, scores = _scores(scan, query)
        best = np.full(own.shape, -np.inf)
        np.maximum.at(best, places % len(own), scores)
        np.testing.assert_array_equal(own == NOTHING, best == -np.inf)
        block, row = np.nonzero(own != NOTHING)
        if not len(block):
            continue
        found = own[block, row]
        place = (found & 2**STEP_BITS - 1) * len(own) + block
        np.testing.assert_array_equal(np.isin(place, places), True)
        # A key keeps 13 bits of its score, so rows that are closer than that may change places.
        close = {"rtol": 2.0 ** (STEP_BITS - 22), "atol": 1e-6 * np.abs(best[block, row]).max()}
        np.testing.assert_allclose(found.view(np.float32), best[block, row], **close)
        np.testing.assert_allclose(
            scores[places.searchsorted(place), row], best[block, row], **close
        )
    return int((keys != NOTHING).sum())


def _scores(scan: PageScan, query: int) -> tuple[np.ndarray, np.ndarray]:
    """The places in the query's order of pages that have an allowed row, and their scores."""
    ends, pages = scan.pages.ends, np.arange(scan.pages.ends[-1])
    if scan.visits is not None:
        ends = np.asarray(scan.visits.ends)[query]
        pages = np.asarray(scan.visits.pages)[query, : ends[-1]]
    admitted = np.ones((len(pages), PAGE), bool)
    if scan.allowed is not None and scan.allowed.ndim == 2:
        admitted = np.asarray(scan.allowed)[pages] != 0
    elif scan.allowed is not None:
        word, bit = divmod(query, MASKS_A_WORD)
        admitted = np.asarray(scan.allowed)[word, pages] >> bit & 1 != 0
    places = np.flatnonzero(admitted.any(axis=1))
    pages, projection = pages[places], (places >= ends[0]).astype(int)
    arrays = scan.pages.words, scan.pages.scalars, scan.pages.lists
    words, scalars, lists = (np.asarray(array[pages]) for array in arrays)
    signs = np.unpackbits(words.view(np.uint8), axis=-1, bitorder="little") * 2.0 - 1
    products = np.einsum("prj,pj->pr", signs, np.asarray(scan.y)[projection, query])

    def term(
        values: jax.Array | None, default: float, which: np.ndarray = projection
    ) -> np.ndarray:
        return default if values is None else np.float64(values)[which, query, None]

    terms, (scale, bias, *radius) = scan.terms, np.float64(scalars).swapaxes(0, 1)
    u = scale * (products + term(terms.anchor, 0))
    u *= (radius[0] if radius else 1) * (1 + term(terms.cubic, 0) * u * u)
    scores = term(terms.base, 0, lists) + term(terms.unit, 1) * u + term(terms.weight, 1) * bias
    return places, np.where(admitted[places] & (scalars[:, SCALE] >= 0), scores, -np.inf)
