"""Search inside XLA, over codes that stay on JAX's devices.

A search scans every row's signs in int8, keeps a few candidates, and refines those. From the top:

    index.py, functions.py    `DeviceIndex`, and the functions that work inside `jit`
    search.py                 one search, and how many candidates the index's target recall takes
    scan.py, hopper.py        the scan of signs, in plain JAX and as one kernel for an H100
    scoring.py                the full scores of the candidates, and MaxSim for documents
    copying.py                how an index's rows are laid out in the devices' arrays
    encoding.py               new vectors for rows that are on a device
    codes.py                  those arrays, and how they are sharded

rerank_bits.py stands apart: it needs no index.
"""
