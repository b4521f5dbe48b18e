"""What a user could run instead. A search takes queries, and returns ids when it has finished."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from itertools import product
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

if TYPE_CHECKING:
    import torch

CardArray: TypeAlias = "jax.Array | torch.Tensor"

_GROUP = 320  # scores that share a maximum
_MOST_SCORES = 2**30  # in one product


class TimedSearch(NamedTuple):
    """One search at one setting, ready for the clock."""

    name: str
    setting: str
    search: Callable[[CardArray], CardArray]
    convert: Callable[[jax.Array], CardArray]  # the queries, before the clock starts
    nbytes: int


def products(xb: jax.Array) -> Iterator[TimedSearch]:
    """Products in bfloat16. Top-k is quicker within the groups that have the highest maxima."""
    most = _MOST_SCORES // len(xb)
    for grouped in (False, True):
        setting = "top-k of the best groups" if grouped else "top-k"
        search = partial(_in_jax, xb, grouped=grouped, most=most)
        yield TimedSearch("JAX bfloat16", setting, synchronous(search), _halved, xb.nbytes)
        if has_torch():
            search = partial(_in_torch, to_torch(xb), grouped=grouped, most=most)
            convert = lambda x: to_torch(_halved(x))  # noqa: E731
            yield TimedSearch("PyTorch bfloat16", setting, synchronous(search), convert, xb.nbytes)


def flashlib_indexes(xb: jax.Array) -> Iterator[list[TimedSearch]]:
    """For each index, its settings from the quickest to the most exact."""
    if not (has_torch() and find_spec("flashlib")):
        return
    import flashlib

    def timed_search(name: str, search: Callable, index: object, **setting: int) -> TimedSearch:
        arrays = {a.data_ptr(): a.nbytes for a in vars(index).values() if hasattr(a, "data_ptr")}
        text = ", ".join(f"{key} {value}" for key, value in setting.items())
        run = synchronous(lambda x: search(index, x.to(rows.dtype), 10, **setting)[1])
        return TimedSearch(name, text, run, to_torch, sum(arrays.values()))

    rows = to_torch(xb)
    nlist = int(2 * len(xb) ** 0.5)
    index = flashlib.flash_ivf_flat_build(rows, nlist)
    ivf = partial(timed_search, f"FlashLib IVF{nlist}", flashlib.flash_ivf_flat_search, index)
    yield [ivf(nprobe=n * m) for n, m in product((8, 16, 32, 64, 128, 256), (2, 3))]
    for degree in (32, 64):
        index = flashlib.flash_cagra_build(rows, graph_degree=degree)
        graph = partial(timed_search, f"FlashLib CAGRA{degree}", flashlib.flash_cagra_search, index)
        sizes = 32, 64, 128, 256, 512
        yield [graph(itopk_size=n, search_width=1 if n < 128 else 2) for n in sizes]


def has_torch() -> bool:
    return jax.default_backend() == "gpu" and find_spec("torch") is not None


def to_torch(array: jax.Array) -> "torch.Tensor":
    import torch

    return torch.from_dlpack(array.block_until_ready())


def synchronous(search: Callable[[CardArray], CardArray]) -> Callable[[CardArray], CardArray]:
    def run(x: CardArray) -> CardArray:
        found = search(x)
        if isinstance(found, jax.Array):
            return found.block_until_ready()
        import torch

        torch.cuda.synchronize()
        return found

    return run


def _halved(x: jax.Array) -> jax.Array:
    return x.astype(jnp.bfloat16)


@partial(jax.jit, static_argnames=("grouped", "most"))
def _in_jax(xb: jax.Array, xq: jax.Array, grouped: bool, most: int) -> jax.Array:
    def of_query(x: jax.Array) -> jax.Array:
        scores = xb @ x
        if not grouped:
            return jax.lax.top_k(scores, 10)[1]
        scores = scores.reshape(-1, _GROUP)
        groups = jax.lax.top_k(scores.max(axis=1), 10)[1]
        which, place = jnp.divmod(jax.lax.top_k(scores[groups].ravel(), 10)[1], _GROUP)
        return groups[which] * _GROUP + place

    return jax.lax.map(of_query, xq, batch_size=_even(len(xq), most))


def _in_torch(xb: "torch.Tensor", xq: "torch.Tensor", grouped: bool, most: int) -> "torch.Tensor":
    import torch

    def of_batch(x: torch.Tensor) -> torch.Tensor:
        scores = x @ xb.T
        if not grouped:
            return scores.topk(10).indices
        scores = scores.view(len(x), -1, _GROUP)
        groups = scores.amax(2).topk(10).indices
        kept = scores.gather(1, groups[..., None].expand(-1, -1, _GROUP))
        places = kept.flatten(1).topk(10).indices
        return groups.gather(1, places // _GROUP) * _GROUP + places % _GROUP

    return torch.cat([of_batch(x) for x in xq.split(_even(len(xq), most))])


def _even(count: int, most: int) -> int:
    return -(-count // -(-count // most))
