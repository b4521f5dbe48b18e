"""Compile for an H100 that is not there, and count what the program would launch and move.

It needs JAX's CUDA plugin, but no driver. A real card also tunes its products, and so may fuse a
little differently. The counts ignore the cache.
"""

import math
import re
from dataclasses import replace
from functools import cache

import jax
import numpy as np
from jax.experimental import topologies

from signfull_faiss._device.codes import AXIS, PAGE, Hardware, SearchSize
from signfull_faiss._runtime.arrays import round_up
from signfull_faiss._tuning.codes import usual_lists

CORES = 132
_DESCRIPTION = {
    "name": '"NVIDIA H100 80GB HBM3"',
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
    "core_count": CORES,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    **{f"registers_per_{unit}_limit": 2**16 for unit in ("core", "block")},
    **{f"thread_dim_limit_{axis}": 64 if axis == "z" else 1024 for axis in "xyz"},
    **{f"block_dim_limit_{axis}": 2**31 - 1 if axis == "x" else 2**16 - 1 for axis in "xyz"},
    **{f"{part}_version": '"13.0.0"' for part in ("driver", "runtime", "compile_time_toolkit")},
    "dnn_version": '"9.10.0"',
    "cub_version": '"3.1.2"',
}
_NO_WORK = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "fusion-done"}
_READS_A_PART = {"gather", "slice", "dynamic-slice"}


@cache
def mesh():
    fields = " ".join(f"{name}: {value}" for name, value in _DESCRIPTION.items())
    text = f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{ {fields} }}'
    card = topologies.get_topology_desc(platform="cuda", target_config=text, topology="1x1x1")
    return jax.sharding.Mesh(np.array(card.devices), (AXIS,))


def absent(shape, dtype):
    return jax.ShapeDtypeStruct(shape, dtype, sharding=jax.NamedSharding(mesh(), jax.P()))


def grown(codes, count, kernel):
    """The shapes that these codes would have with so many rows, in `build_index`'s lists."""
    pages, nlist = codes.shards, usual_lists(count)
    number = round_up(count // PAGE + nlist // 2, 512)

    def longer(array, length):
        return absent((1, length, *array.shape[2:]), array.dtype)

    names = "words", "scalars", "rows", "lists"
    pages = replace(
        pages,
        **{name: longer(getattr(pages, name), number) for name in names},
        slots=longer(pages.slots, count),
        starts=absent((1, len(pages.ends), nlist + 1), np.int32),
        columns={name: longer(column, count) for name, column in pages.columns.items()},
        ends=(number - 16, number)[-len(pages.ends) :],
    )
    lists = codes.lists and replace(
        codes.lists,
        centroids=absent((nlist, codes.model.d), np.float32),
        offsets=absent((nlist,), np.float32),
        longest=tuple(min(2 * number * 2**i // nlist, number) for i in range(nlist.bit_length())),
    )
    hardware = Hardware(kernel, CORES, 2**30)
    codes = replace(codes, shards=pages, lists=lists, mesh=mesh(), ntotal=count, hardware=hardware)
    return on_the_card(replace(codes, search_size=SearchSize(96, 48)))


def on_the_card(tree):
    return jax.tree.map(lambda a: absent(a.shape, a.dtype), tree)


def compiled(function, *arguments):
    # CUB's sort asks a real card how much room it needs.
    return jax.jit(function).lower(*arguments).compile({"xla_gpu_enable_cub_radix_sort": False})


def kernels(program):
    """The name, the number of launches and the bytes of each. A loop of unknown length raises."""
    bodies = {}
    for head, body in re.findall(r"^(\S.*) \{\n((?:  .*\n)+)", program.as_text(), re.M):
        lines = re.findall(r"%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)", body)
        bodies["entry" if head.startswith("ENTRY") else head.split()[0][1:]] = {
            name: (_bytes(kind), operation, re.findall(r"%([\w.-]+)", inside) or inside, rest)
            for name, kind, operation, inside, rest in lines
        }

    def read(body, name, whole):
        total = 0
        for user, (size, operation, operands, _) in body.items():
            if isinstance(operands, list) and name in operands:
                is_part = operation in _READS_A_PART and operands[0] == name
                is_view = operation == "bitcast"
                total += size if is_part else (is_view and read(body, user, whole)) or whole
        return min(total, whole)

    def walk(body, times):
        for name, (size, operation, operands, rest) in body.items():
            if operation in _NO_WORK:
                continue
            inner = bodies.get(next(iter(re.findall(r"(?:body|calls)=%([\w.-]+)", rest)), None))
            sizes = [body[one][0] for one in operands]
            if operation == "while":
                (trips,) = re.findall(r'"known_trip_count":\{"n":"(\d+)"', rest)
                yield from walk(inner, times * int(trips))
                continue
            if operation.startswith("fusion"):
                places = {key: int(one[2]) for key, one in inner.items() if one[1] == "parameter"}
                sizes = [read(inner, key, sizes[place]) for key, place in places.items()]
            if "topk" in rest[:100].lower():  # which is given 32 MB of scratch that it hardly uses
                size = 0
            name = "mosaic" if "mosaic_gpu" in rest[:100] else name
            yield name, times, size + (size if operation in _READS_A_PART else sum(sizes))

    return list(walk(bodies["entry"], 1))


def _bytes(kind):
    arrays = re.findall(r"(pred|[a-z]+(\d+))\[([\d,]*)\]", kind)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", dims)))
        for _, bits, dims in arrays
    )
