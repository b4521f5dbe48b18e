"""What the Hamming index and the FastScan index share: a codec has made their rows."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import faiss
import numpy as np
from numpy.typing import ArrayLike

from signfull_faiss._coding.codec import Codec, new_encoder
from signfull_faiss._coding.encoders import Encoder
from signfull_faiss._coding.encoding import decode, encode, standalone_dtype
from signfull_faiss._coding.export import export_signs
from signfull_faiss._core.engine import Engine
from signfull_faiss._core.settings import Settings
from signfull_faiss._core.state import State
from signfull_faiss._inputs import checks
from signfull_faiss._runtime.arrays import Arrays, add_prefix, strip_prefix
from signfull_faiss._runtime.durable import NO_CHECKPOINTS, Checkpoints
from signfull_faiss._storage.table import Table


class CodedEngine(Engine):
    def __init__(self, codec: Codec, table: Table, settings: Settings) -> None:
        super().__init__(codec.metric, table, settings)
        self.codec = codec

    def encode(self, x: checks.Rows, checkpoints: Checkpoints = NO_CHECKPOINTS) -> Arrays | None:
        return encode(self.codec, x, checkpoints)

    def decode(self, batch: Arrays) -> np.ndarray:
        return decode(self.codec, batch)

    @property
    def code_layout(self) -> np.dtype:
        return standalone_dtype(self.codec)

    def unpack_standalone(self, codes: ArrayLike) -> Arrays:
        batch = super().unpack_standalone(codes)
        if "list" in batch and batch["list"].max(initial=0) >= self.codec.nlist:
            raise ValueError("these codes name a list that this index does not have")
        return batch

    @property
    def as_trained(self) -> "CodedEngine":
        return type(self)(self.codec.as_trained, self.table, self.settings)


@dataclass(frozen=True, eq=False, kw_only=True)
class CodedState(State):
    codec: Codec

    @classmethod
    @abstractmethod
    def create(cls, encoder: Encoder, store: str | faiss.IndexBinary, **options: Any) -> Self:
        """An empty, untrained index. The options are those of `new_codec`."""

    @classmethod
    def around(cls, codec: Codec, table: Table) -> Self:
        """An index of these rows, with the settings that their store starts with."""
        defaults = table.store.default_settings() | {"k_factor": codec.k_factor}
        state = cls(metric=codec.metric, codec=codec, table=table, settings=Settings())
        return state.with_settings(**defaults)

    @classmethod
    def load(cls, facts: dict[str, Any], arrays: Arrays) -> Self:
        sizes = facts["d"], facts["nbits"], facts["seed"]
        encoder = new_encoder(facts["encoder"], *sizes, **strip_prefix("encoder", arrays))
        names = "metric", "center", "store", "refine", "spill", "links"
        estimator = None if encoder.learns else facts["estimator"]
        state = cls.create(encoder, estimator=estimator, **{name: facts[name] for name in names})
        codec = state.codec.with_training(arrays)
        if encoder.learns and (codec.mean is None) != (encoder.projections is None):
            raise ValueError("its encoder and its mean are not both trained")
        return replace(state, codec=codec)

    def describe(self) -> dict[str, Any]:
        codec = self.codec
        return super().describe() | {
            "encoder": codec.encoder.name,
            "center": codec.center,
            "refine": codec.refine,
            "spill": codec.spill,
            "links": codec.links,
            "estimator": codec.estimator,
            "seed": codec.encoder.seed,
        }

    def shown_options(self) -> dict[str, Any]:
        options = self.describe() | {"recall": self.target and self.target.recall}
        always = "d", "nbits", "metric", "encoder", "center", "store", "estimator"
        in_use = [name for name in ("refine", "spill", "links", "recall") if options[name]]
        return {name: options[name] for name in (*always, *in_use)}

    def training_arrays(self) -> Arrays:
        return self.codec.training() | add_prefix("store", self.table.store.model())

    @property
    def d(self) -> int:
        return self.codec.encoder.d

    @property
    def nbits(self) -> int:
        return self.codec.encoder.nbits

    @property
    def is_trained(self) -> bool:
        return self.codec.is_trained and self.table.store.is_trained

    def to_faiss(self) -> faiss.Index:
        return export_signs(self.codec, self.table)

    def identity(self, with_first_centroids: bool = False) -> dict[str, object]:
        codec = self.codec.as_trained if with_first_centroids else self.codec
        return super().identity() | {
            "mean": codec.mean,
            "projection": codec.encoder.projections,
            "thresholds": codec.encoder.thresholds,
            "lists": codec.centroids.vectors if codec.centroids else 0,
        }
