"""An index's options, and what it has learned. It never changes: training makes another."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from signfull_faiss._coding.centroids import Centroids
from signfull_faiss._coding.encoders import FALLBACK, MAIN, Adopted, Encoder, Gaussian, Orthogonal
from signfull_faiss._coding.int8 import split_in_int8
from signfull_faiss._coding.learned import Learned
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.checks import finite
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._kernels.array_types import PADDING, check_arrays
from signfull_faiss._kernels.ivf.views import MOST_EDGES, NO_ROUTER, Estimator, Model, Router
from signfull_faiss._runtime.arrays import Arrays, add_prefix, pad_to, round_up, strip_prefix
from signfull_faiss._runtime.threads import cached_property
from signfull_faiss._storage.records import BITS, RecordFormat

ESTIMATORS = ("rho_sn", "rho_1", "rho_g", "rho_gn", "rho_s", "mle")
PUBLIC_ENCODERS = ("orthogonal", "gaussian", "learned")
NEIGHBOUR = 0.65  # where a line must do for the learned curve, it is the chord to this t
# The default candidates for each result, by `refine`. Finer levels tell more near misses apart.
K_FACTORS = {0: 3, 2: 5, 4: 10, 5: 12, 6: 16, 8: 25}
# For signs that are learned on residuals, or that are helped by graph edges.
_K_FACTORS_OF_SHARP_SIGNS = {0: 3, 2: 3, 4: 3, 5: 3, 6: 4, 8: 6}
_ENCODERS: dict[str, type[Encoder]] = {
    kind.name: kind for kind in (Orthogonal, Gaussian, Learned, Adopted)
}


@dataclass(frozen=True, eq=False)
class Codec:
    encoder: Encoder
    metric: Metric
    estimator: str
    center: bool | str = False  # or "lists"
    nlist: int = 0  # of a FastScan store: its centroids, the retired ones too
    refine: int = 0
    spill: bool = False
    links: int = 0
    mean: np.ndarray | None = None
    centroids: Centroids | None = None

    def training(self) -> Arrays:
        arrays = add_prefix("encoder", self.encoder.arrays())
        arrays |= {} if self.mean is None else {"mean": self.mean}
        return arrays | add_prefix("centres", self.centroids.arrays if self.centroids else {})

    def with_training(self, arrays: Arrays) -> "Codec":
        """The inverse of `training`."""
        codec, encoder, learned = self, self.encoder, strip_prefix("encoder", arrays)
        if learned and encoder.learns and encoder.projections is None:
            encoder = type(encoder)(encoder.d, encoder.nbits, encoder.seed, **learned)
            codec = replace(codec, encoder=encoder)
        if "mean" in arrays:
            codec = replace(codec, mean=finite("the mean", arrays["mean"], encoder.d))
        if saved := strip_prefix("centres", arrays):
            codec = codec.with_centroids(Centroids(saved, self.nlist, self.width, encoder.nbits))
        return codec

    def with_centroids(self, centroids: Centroids) -> "Codec":
        return replace(self, centroids=centroids, nlist=centroids.count)

    @cached_property
    def as_trained(self) -> "Codec":
        """The codec with its first centroids, so that a standalone code never changes meaning."""
        if self.centroids is None or self.centroids.original is self.centroids:
            return self
        return self.with_centroids(self.centroids.original)

    @property
    def k_factor(self) -> int:
        """The default number of candidates for each result."""
        encoder = self.encoder
        is_sharp = encoder.learns and self.list_centred and encoder.nbits >= min(encoder.d, 384)
        return (_K_FACTORS_OF_SHARP_SIGNS if is_sharp or self.links else K_FACTORS)[self.refine]

    @cached_property
    def is_trained(self) -> bool:
        has_mean, has_lists = self.mean is not None, self.centroids is not None
        return has_mean == bool(self.center) and has_lists == bool(self.nlist)

    @property
    def list_centred(self) -> bool:
        return self.center == "lists"

    @cached_property
    def is_wide(self) -> bool:
        """Whether no projection is held. Then rows stay sparse, and lists cluster projections."""
        return self.encoder.projections is None and not self.encoder.learns

    @property
    def width(self) -> int:
        """The number of dimensions that the centroids have."""
        return self.encoder.nbits if self.is_wide else self.encoder.d

    def project_wide(self, x: checks.Rows) -> tuple[np.ndarray, np.ndarray]:
        """The projections of very wide queries, and their lengths as the metric takes them."""
        y, length = self.encoder.project_wide(x)
        return y, np.sign(length) if self.metric.normalises else length

    @cached_property
    def format(self) -> RecordFormat | None:
        """The format of the records that refined rows have."""
        if not self.refine:
            return None
        encoder = self.encoder
        return RecordFormat(encoder.d, encoder.nbits, self.refine, self.dtypes, self.nlist > 0)

    @cached_property
    def dtypes(self) -> dict[str, type]:
        """The scalars that each row keeps."""
        compact, dtypes = self.encoder.learns, dict[str, type]()
        if self.center or not self.metric.normalises:
            dtypes["radius"] = np.uint16 if compact else np.float32
        if self.list_centred:
            dtypes["cross_term"] = np.float32
        elif self.center and not self.metric.is_distance:
            dtypes["cross_term"] = np.float16 if compact else np.float32
        if compact:
            dtypes["gain"] = np.uint8
        return dtypes

    @cached_property
    def estimators(self) -> tuple[Estimator, Estimator]:
        """The estimators for the main projection and for the fallback."""
        # List centroids and refinement both need scores that are linear in the query.
        is_linear = self.list_centred or self.refine
        nbits, curve = self.encoder.nbits, self.encoder.curve
        fallback = paper_estimator("rho_g" if is_linear else "rho_sn", nbits)
        if self.estimator == "rho_1":
            return (paper_estimator("rho_1", nbits),) * 2
        if curve is None:
            main = fallback if is_linear else paper_estimator(self.estimator, nbits)
            return main, fallback
        a, b = map(float, curve)
        if self.list_centred:
            a, b = a + b * NEIGHBOUR**2, 0
        return Estimator(1, linear=a, cubic=b), fallback

    @cached_property
    def model(self) -> Model:
        """The codec as the search kernel takes it."""
        encoder, (main, fallback) = self.encoder, self.estimators
        matrices = dict(enumerate([] if encoder.projections is None else encoder.projections))
        width = round_up(self.width, PADDING)
        mean = pad_to(np.zeros(0, np.float32) if self.mean is None else self.mean, width)
        first, second = (split_in_int8(matrices.get(which)) for which in (MAIN, FALLBACK))
        scoring = self.metric.scoring
        return check_arrays(
            Model(encoder.nbits, mean, first, main, second, fallback, scoring, self.list_centred)
        )

    @cached_property
    def router(self) -> Router:
        """The router for queries. Rows always go to their lists by distance."""
        if self.centroids is None:
            return NO_ROUTER
        if self.metric.is_distance:
            return self.centroids.by_biases
        offsets_of = partial(self.metric.offsets, mean=self.mean)
        return self.centroids.router(offsets_of(self.centroids.vectors), offsets_of)


def paper_estimator(name: str, nbits: int) -> Estimator:
    if name == "rho_1":  # the scan's cubic is within 0.005 of sin(t pi / 2)
        return Estimator(1 / nbits, anchored=True, linear=1.548, cubic=-0.552, hamming=True)
    return Estimator(
        math.sqrt(math.pi / 2) / nbits,
        normalised=name not in ("rho_g", "rho_s"),
        anchored=name not in ("rho_g", "rho_gn"),
        likeliest=name == "mle",
    )


def new_encoder(name: str, d: object, nbits: object, seed: object, **arrays: np.ndarray) -> Encoder:
    d = checks.integer("d", d, 1, checks.MAX_D)
    if nbits is None and d > checks.MAX_NBITS:
        raise ValueError(f"d = {d:,} is too wide for one bit a column: pass nbits, such as 256")
    nbits = checks.integer("nbits", round_up(d, 8) if nbits is None else nbits, 1, checks.MAX_NBITS)
    if nbits % 8:
        raise ValueError(
            f"expected nbits to be a multiple of 8, got {nbits}; try {round_up(nbits, 8)}"
        )
    return _ENCODERS[name](d, nbits, checks.integer("seed", seed, 0, 2**64 - 1), **arrays)


def new_codec(
    encoder: Encoder,
    *,
    is_fastscan: bool,
    nlist: int = 0,
    metric: object,
    center: object,
    estimator: object,
    refine: object,
    spill: object,
    links: object,
) -> Codec:
    """An untrained codec, from the options of a user or of a file."""
    by_lists = isinstance(center, str) and center == "lists"
    centring = "lists" if by_lists else checks.flag("center (or 'lists')", center) or encoder.learns
    if encoder.learns and estimator is not None:
        raise ValueError(f"learned codes have their own estimator: drop estimator={estimator!r}")
    name = checks.choice("estimator", "rho_sn" if estimator is None else estimator, ESTIMATORS)
    codec = Codec(
        encoder,
        checks.metric(metric),
        "learned" if encoder.learns else name,
        centring,
        nlist=nlist,
        refine=checks.integer("refine", refine, -(2**63), 2**63),
        spill=checks.flag("spill", spill),
        links=checks.integer("links", links, 0, MOST_EDGES),
    )
    if conflict := _find_conflict(codec, is_fastscan):
        raise ValueError(conflict)
    return codec


def _find_conflict(codec: Codec, is_fastscan: bool) -> str | None:
    """Say why these options make no sense together, and what to use; or None if they do."""
    encoder, refine = codec.encoder, codec.refine
    if codec.center and codec.is_wide:
        return f"centring would make vectors of {encoder.d:,} dimensions dense: use center=False"
    if codec.list_centred and not codec.nlist:
        return "center='lists' needs a store like 'IVF1024,FastScan'; for others use center=True"
    if codec.spill and codec.nlist < 2:
        return "spill=True needs two lists or more: use a store like 'IVF1024,FastScan'"
    if refine not in BITS:
        return f"expected refine of 0, 2, 4 or 8 bits a coordinate, or 5 or 6, got {refine}"
    if codec.links and not (refine and codec.nlist):
        return "links need refine, and a store like 'IVF1024,FastScan'"
    if refine and not is_fastscan:
        return "refine needs store='FastScan' or 'IVF1024,FastScan'; for others use a RefineIndex"
    if refine and encoder.name == "gaussian":
        return "refine needs encoder='learned' or 'orthogonal'; for 'gaussian' use a RefineIndex"
    if (refine or codec.list_centred) and codec.estimator in ("rho_1", "mle"):
        return (
            "refine and center='lists' need scores that are linear in the query: "
            f"drop estimator={codec.estimator!r}"
        )
    if is_fastscan and encoder.name == "adopted":
        return "adopted bits stay in a binary store"
    return None
