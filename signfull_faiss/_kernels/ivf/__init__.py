"""The kernels of an index of inverted lists and graph edges. A flat index counts as one list.

They receive the index as the tuples of views.py, and inserting.py adds rows to it.

A search is one compiled call, fused.py, which runs without the GIL. It centres and projects the
query (query.py), and then runs four stages, which pass arrays in the thread's workspace.py:

1. routing.py goes down a tree of centroids to the nearest lists.
2. scanning.py finds candidates in those lists, by table look-ups on 32 rows at once (tiles.py).
3. walking.py finds more candidates among the runners-up, and by the best rows' edges.
4. refining.py gives the candidates their final scores, from whole records or unrounded signs.

The last two take turns until no row is left that is nearly as close as the k-th best. That ends a
round. In a self-tuning index, stopping.py then decides whether a wider one must follow, which goes
on from where each stage was.
"""
