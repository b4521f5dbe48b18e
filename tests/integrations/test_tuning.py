"""What the three stores report of their recall."""

from helpers import Q, X
from stores import each_store


@each_store
def test_a_small_store_reports_that_it_is_exact(kind):
    one, ids = kind(), list(map(str, range(len(X))))
    one.add(ids, ids, [{}] * len(X), X)
    for report in (one.store.tuning, one.store.measure(Q)):
        assert (report["goal"], report["recall"]) == (one.store.recall, 1)
