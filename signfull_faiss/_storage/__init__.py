"""Where coded vectors live, and their ids.

Every object here is immutable: a change returns a new one, which shares the large arrays with the
old one. Writes into those shared arrays are deferred through `Edits`.

The life of a row in a FastScan store:

1. `_coding/encoding.py` finds its list and codes its residual: signs, a few scalars and, with
   `refine`, levels for what the signs leave out.
2. A refined row becomes one record (records.py). An index of signs alone has no records.
3. The inverted lists (blocks.py) hold signs for scanning. A refined row's entry starts as a copy of
   its record's first fields. A spilled entry, or one that `_tuning/rebalancing.py` moves, is coded
   from the decoded record. The centroid that a record refers to is kept for as long as it does.
4. Graph edges (`_ivf/graph.py`) come from searching for each decoded record's neighbours, and
   keeping those that lead in different directions. They only speed a search up. The lists reach
   every row, so a stale edge costs time, and never loses a row.
5. A removed row gets a tombstone, and compaction (table.py) later leaves it out of a new store.
   Rows that lose over a quarter of their edges then get new ones.
"""
