"""Reaching a recall when an index is built, and keeping it as vectors come and go.

kind.py has the states and their maintenance. `build_index` takes these steps, in building.py:

1. It takes up to 2,000 queries, or holds out that many vectors, and finds their exact neighbours in
   one pass. truth.py says which neighbours a held-out vector may not count.
2. It trains learned signs, one a coordinate up to 384. From 6,000 vectors up, it also trains about
   6 sqrt(n) lists.
3. On the vectors that compete for those queries, codes.py tries each `refine`. It takes the first
   that leaves most of the allowed misses to the search. Where the true neighbours lie tells it how
   much scanning the lists alone would need. Spill must save a tenth of the work, and edges are
   tried only where the scan is long.
4. It builds each layout that might win, on all the vectors: without edges, with 16, or both. From
   20,000 vectors up it also tries 12 and 24 edges. With `refine`, on up to about 300,000 vectors,
   it also tries a quarter to a half as many lists.
5. For each layout it fits a stopping rule (fitting.py), and measures the recall and the work. Work
   is counted from the blocks, centroids and records that a query reads (work.py). It is never
   timed, so the same input and seed give the same index.
6. It keeps the layout with the least work times the fourth root of its bytes. Without the user's
   queries, a third of the weight goes to the hard queries of holdout.py.

An index that starts empty tries no layouts, since its first vectors may say little about the rest.
It takes the longer lists, and 16 edges once they pay. Its codes leave room for harder vectors than
the first: for a recall of 0.99 they take 8 bits a coordinate. Shards all take 6 sqrt(n) lists.
"""
