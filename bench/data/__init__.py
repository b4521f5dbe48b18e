"""The data sets. A study prepares what it needs, the first time, and caches it.

To prepare some beforehand, run `python -m bench.data.datasets [NAME ...]`, and likewise for
`question_sets` and `token_sets`.
"""
