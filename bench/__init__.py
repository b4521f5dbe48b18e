"""Benchmarks: `python -m bench --help` lists them.

studies/      one module for each `python -m bench STUDY`
data/         the data sets, which are prepared once and cached
peers/        the other libraries' indexes, and ours beside them
measure.py    clocks, memory gauges, and the writing of results.json
"""
