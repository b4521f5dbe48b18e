"""The FastScan index: inverted lists of signs, refined records and graph edges.

kind.py has its `State`, and store.py its rows. For a search, engine.py takes a filter from
filters.py and a plan from plans.py, and calls the kernel in `_kernels/ivf/`. graph.py picks edges.
"""
