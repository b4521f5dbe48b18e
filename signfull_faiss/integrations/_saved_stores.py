"""Read what `SignFullVectorStore` saved in earlier releases, without the packages that it needed.

It saved an index, and beside it a second file: LangChain's documents in a pickle, or a list of
LlamaIndex's nodes. That file ends with a token, which names the index while a save is unfinished.
"""

import io
import json
import pickle
import re
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import faiss
import numpy as np

from signfull_faiss import read_index
from signfull_faiss._documents import fields
from signfull_faiss._documents.tables import StoredDocument
from signfull_faiss._index.base import BaseIndex, handle_of
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.metrics import Metric

# A pickle may call whatever it names. These only make values.
_HARMLESS = re.compile(
    r"builtins\.(set|frozenset|complex|bytearray|list|dict|int|float|str)"
    r"|collections\.(OrderedDict|Counter|defaultdict)"
    r"|datetime\.(date|datetime|time|timedelta|timezone)"
    r"|decimal\.Decimal|uuid\.UUID|pathlib(\._local)?\.(Pure)?(Posix|Windows)Path"
    r"|numpy\.(ndarray|dtype|_?core\.(multiarray\.(_reconstruct|scalar)|numeric\._frombuffer))"
    r"|pandas\._libs\.(missing\.NA|tslibs\.\w+\.(_unpickle_timestamp|__?nat_unpickle))"
    r"|signfull_faiss(\._index|\._refine)?\.(SignFullIndex|RefineIndex)"
)
_STOOD_IN_FOR = re.compile(r"langchain_community\.|.*\.(Document|SignFullVectorStore|Entry)$")
_IF_TRUSTED = "if you trust it to run code, pass allow_dangerous_deserialization=True"


class NodeEntry(NamedTuple):
    """The node behind one of LlamaIndex's vectors. The first release saved none."""

    key: str  # its name in LlamaIndex's own index
    node_id: str | None = None
    source: str | None = None
    metadata: dict[str, Any] | None = None


class _StandIn:
    """A stand-in for an object in a pickle. It keeps what it is given, and runs nothing."""

    name: str
    arguments: tuple[object, ...]
    state: Any

    def __new__(cls, *arguments: object, **_: object) -> "_StandIn":
        self = super().__new__(cls)
        self.arguments = arguments
        return self

    def __setstate__(self, state: object) -> None:
        self.state = state


class _Unpickler(pickle.Unpickler):
    is_trusted = False

    def find_class(self, module: str, name: str) -> object:
        whole = f"{module}.{name}"
        if _HARMLESS.fullmatch(whole) or (self.is_trusted and not _STOOD_IN_FOR.match(whole)):
            return super().find_class(module, name)
        return type("StandIn", (_StandIn,), {"name": whole})


def read_langchain(path: Path, is_trusted: bool) -> tuple[list[StoredDocument], Metric]:
    """Read `save_local`'s folder or its .pkl file, `serialize_to_bytes`, or a pickled store."""
    if path.is_dir():
        found = [one for one in path.glob("*.pkl") if _has_index(one)]
        if len(found) != 1:
            raise FileNotFoundError(
                f"expected one saved SignFullVectorStore in {path}, got {len(found)}; if there are "
                "several, pass the path of one's .pkl file"
            )
        (path,) = found
    saved, token = _unpickle(path, is_trusted)
    if isinstance(saved, _StandIn):
        saved = [saved.state[name] for name in ("index", "docstore", "index_to_docstore_id")]
    *held, docstore, ids = saved
    index = held[0] if held else _read_saved_index(path.with_suffix(".signfull"), token)
    vectors, metric = _decode_vectors(index)
    if len(ids) != len(vectors):
        raise ValueError(
            f"{path} has {len(ids):,} documents for {len(vectors):,} vectors: its two files come "
            "from different saves"
        )
    if not getattr(docstore, "name", "").endswith(".InMemoryDocstore"):
        _refuse(docstore)
    documents = [docstore.state["_dict"][ids[row]].state["__dict__"] for row in range(len(ids))]
    return [
        StoredDocument(
            ids[row], one["page_content"], fields.plain_value(one["metadata"], _as_text), x
        )
        for row, (one, x) in enumerate(zip(documents, vectors, strict=True))
    ], metric


def read_llama_index(path: Path) -> tuple[list[NodeEntry], np.ndarray, Metric]:
    """Read the file that `persist` wrote, or a pickled store."""
    companion = path.with_name(f"{path.name}.nodes")
    saved = json.loads(companion.read_bytes()) if companion.exists() else {}
    if saved or not _is_pickle(path):
        index = _read_saved_index(path, saved.get("token"))
    else:
        held = _unpickle(path, is_trusted=False)[0].state["__pydantic_private__"]
        index, listed = held["_faiss_index"], [one.arguments for one in held.get("_entries", ())]
        saved = {"entries": listed, "removed": held.get("_removed", 0)}
    vectors, metric = _decode_vectors(index)
    entries = [NodeEntry(*entry) for entry in saved.get("entries", ())]
    unknown = range(len(entries), len(vectors))
    entries += [NodeEntry(str(row + saved.get("removed", 0))) for row in unknown]
    return entries, vectors, metric


def _has_index(path: Path) -> bool:
    return any(one.name.startswith(f"{path.stem}.signfull") for one in path.parent.iterdir())


def _is_pickle(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(1) == pickle.PROTO


def _unpickle(path: Path, is_trusted: bool) -> tuple[Any, str]:
    """The object in a pickle, and the text after it."""
    file = io.BytesIO(path.read_bytes())
    unpickler = _Unpickler(file)
    unpickler.is_trusted = is_trusted
    try:
        return unpickler.load(), file.read().decode()
    except (pickle.UnpicklingError, AttributeError, EOFError, TypeError) as error:
        hint = "" if is_trusted else f". It may hold objects of other types: {_IF_TRUSTED}"
        raise ValueError(f"cannot read {path} as a saved store ({error}){hint}") from error


def _read_saved_index(path: Path, token: str | None) -> faiss.Index:
    waiting = path.with_name(f"{path.name}.{token}.waiting")
    return read_index(waiting if waiting.exists() else path)


def _decode_vectors(index: faiss.Index | _StandIn) -> tuple[np.ndarray, Metric]:
    if isinstance(index, _StandIn):
        _refuse(index)
    first = getattr(index, "base_index", index)
    is_ours = isinstance(first, BaseIndex)
    metric = handle_of(first).state.metric if is_ours else checks.metric(index.metric_type)
    return index.reconstruct_batch(np.arange(index.ntotal)) if index.ntotal else np.empty(0), metric


def _as_text(value: object) -> object:
    """Convert a value that a pickle can hold and a store cannot."""
    if isinstance(value, _StandIn):
        _refuse(value)
    if isinstance(value, set | frozenset):
        return fields.plain_value(sorted(value, key=repr), _as_text)
    return str(value)


def _refuse(value: object) -> NoReturn:
    name = getattr(value, "name", type(value).__name__)
    raise ValueError(f"this store holds a {name}, which was not loaded: {_IF_TRUSTED}")
