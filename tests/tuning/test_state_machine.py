"""Mixed changes to an index with a recall, in its file, against a dictionary and exact search."""

import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from helpers import METRICS, embeddings, overlap, truth
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

import signfull_faiss as sf

D, SEEDS = 32, st.integers(0, 99)


class Changes(RuleBasedStateMachine):
    @initialize(metric=st.sampled_from(METRICS), count=st.sampled_from([4500, 900]))
    def start(self, metric, count):
        self.folder = tempfile.TemporaryDirectory()
        self.patch = mock.patch("signfull_faiss._core.settings.TRAINING_ROWS", 1000)
        self.patch.start()
        self.metric, self.path = metric, Path(self.folder.name, "x")
        self.rows, self.committed = {}, {}
        sf.write_index(sf.SignFullIndex(D, recall=0.9, metric=metric), self.path)
        self.index = sf.open_index(self.path)
        self.upsert(0, count, 0)
        self.commit()

    @rule(seed=SEEDS, count=st.sampled_from([2000, 1, 300]), shift=st.sampled_from([0, 1]))
    def upsert(self, seed, count, shift):
        ids, x = (
            np.random.default_rng(seed).choice(9000, count, replace=False),
            embeddings(count, D, seed),
        )
        x += shift * np.random.default_rng(seed).normal(0, 0.5, D).astype(np.float32)
        self.index.upsert(x, ids)
        self.rows.update(zip(ids.tolist(), x, strict=True))

    @rule(seed=SEEDS, share=st.sampled_from([0.3, 0.001, 0.95, 1]), by_topic=st.booleans())
    def remove(self, seed, share, by_topic):
        ids = np.random.default_rng(seed).permutation(list(self.rows)).tolist()
        ids = sorted(ids, key=lambda id: self.rows[id][seed % D]) if by_topic else ids
        ids = ids[: round(share * len(ids))]
        assert self.index.remove_ids([*ids, 10**6]) == len(ids)
        for id in ids:
            del self.rows[id]

    @rule()
    def commit(self):
        self.index.commit()
        self.committed = dict(self.rows)

    @rule(commits=st.booleans())
    def reopen(self, commits):
        if commits:
            self.commit()
        self.index.close()
        self.index, self.rows = sf.open_index(self.path), dict(self.committed)

    @invariant()
    def it_finds_what_exact_search_does(self):
        assert self.index.ntotal == len(self.rows)
        if self.rows:
            ids, x = np.array(list(self.rows)), np.array(list(self.rows.values()))
            xq = x[np.random.default_rng(0).integers(len(x), size=150)] + 0.3 * embeddings(
                150, D, 1000
            )
            k = min(10, len(ids))
            found = self.index.search(xq, k)[1]
            assert np.isin(found, ids).all() and (np.diff(np.sort(found), axis=1) > 0).all()
            assert overlap(found, ids[truth(x, xq, self.metric, k)]) >= 0.87
            self.index._handle.state.table.store.verify(self.index._handle.state.table.ids.live)

    def teardown(self):
        if hasattr(self, "index"):
            self.index.close(), self.patch.stop(), self.folder.cleanup()


TestChanges = Changes.TestCase
TestChanges.settings = settings(
    max_examples=8, stateful_step_count=14, suppress_health_check=list(HealthCheck)
)
