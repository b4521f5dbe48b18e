"""A FAISS `IndexIVFFlat` file in, a tuned index out: python examples/from_ivf.py [FILE]"""

import sys
import tempfile
import time
from pathlib import Path

import faiss
import numpy as np
from _data import digits

import signfull_faiss as sf

with tempfile.TemporaryDirectory() as folder:
    before, after = Path(folder, "ivf.faiss"), Path(folder, "tuned.signfull")
    if sys.argv[1:]:
        before = Path(sys.argv[1])
    else:  # in place of yours
        ivf = faiss.index_factory(64, "IVF32,Flat")
        ivf.train(xb := digits()[0])
        ivf.add(xb)
        faiss.write_index(ivf, str(before))

    ivf = faiss.read_index(str(before))
    tuned = sf.build_index(ivf, recall=0.95)  # with its ids and its metric
    sf.write_index(tuned, after)

    # Queries that lie between two near rows. With every list probed, the old index is exact.
    centres = ivf.quantizer.reconstruct_n()[:200]
    xq = ivf.search_and_reconstruct(centres, 30)[2][:, [0, -1]]
    xq = np.nan_to_num(xq).mean(axis=1)
    truth = ivf.search(xq, 10, params=faiss.SearchParametersIVF(nprobe=ivf.nlist))[1]
    for name, index, path in (("IndexIVFFlat", ivf, before), ("tuned", tuned, after)):
        index.search(xq[:1], 10)
        started = time.perf_counter()
        found = [index.search(query[None], 10)[1][0] for query in xq]
        taken = (time.perf_counter() - started) / len(xq)
        recall = np.mean([np.isin(t, f).mean() for t, f in zip(truth, found, strict=True)])
        size = path.stat().st_size / index.ntotal
        print(f"{name:12} recall@10 {recall:.3f}  {1e6 * taken:4.0f} us  {size:5.0f} bytes a row")
