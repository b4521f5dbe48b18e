"""Hide some rows and lists from a search, and show them again."""

from numba import uint32

from signfull_faiss._kernels.compiling import Kernel
from signfull_faiss._kernels.layout import BLOCK, Flags, Longs, Unsigned


@Kernel
def set_held_out(
    masks: Unsigned,
    allowed_rows: Flags,
    skipped_lists: Flags,
    slots: Longs,
    rows: Longs,
    lists: Longs,
    is_hidden: bool,
) -> None:
    """The first three arguments are a `Filter`'s, and the next three are what to hide in them."""
    for slot in slots:
        bit, mask = uint32(1 << slot % BLOCK), masks[slot // BLOCK]
        masks[slot // BLOCK] = mask & ~bit if is_hidden else mask | bit
    for row in rows:
        allowed_rows[row] = not is_hidden
    for number in lists:
        skipped_lists[number] = is_hidden
