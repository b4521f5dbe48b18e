"""Search inside XLA, over codes that stay on JAX's devices.

A search scans every row's signs in int8, keeps a few candidates, and refines those. From the top:

    index.py, functions.py    `DeviceIndex`, and the functions that work inside `jit`
    search.py                 one search, from the queries to the results
    scan.py, hopper.py        the scan of signs, in plain JAX and as one kernel for an H100
    scoring.py, maxsim.py     the full scores of the candidates
    codes.py, paging.py       the arrays on a device, and how an index's rows are laid out in them
    calibration.py            how many candidates the index's target takes
    encoding.py               new vectors for rows that are on a device
"""
