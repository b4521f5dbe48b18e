"""Reaching a recall when an index is built, and keeping it as vectors come and go.

kind.py has the states and their maintenance. `build_index` takes these steps, in building.py:

1. It takes up to 1,000 queries, or holds out that many vectors, and finds their exact neighbours in
   one pass. truth.py says which neighbours a held-out vector may not count.
2. It trains learned signs, one a coordinate up to 384. From 6,000 vectors up, it also trains lists:
   about 1.5 sqrt(n), or more if each would then have over 192 vectors, up to 6 sqrt(n).
3. On the vectors that compete for those queries, codes.py tests the likely values of `refine`. It
   takes the first that leaves most of the allowed misses to the search.
4. Where the true neighbours lie tells it how much scanning the lists alone would need. A long scan
   gets 16 edges. Otherwise it takes spill, if that saves a tenth of the work. Work is counted from
   what a query reads (work.py), and never timed, so the same input and seed give the same index.
5. It encodes all the vectors once, picks their edges, fits a stopping rule (fitting.py), and
   measures the recall. Only if that falls short does it start again, with finer codes.

An index that starts empty takes no spill, and gets its edges once they pay. Its codes leave room
for harder vectors than the first: for a recall of 0.99 they take 8 bits a coordinate. Shards, and
codes of at most a byte a coordinate, take 6 sqrt(n) lists.
"""
