"""The data sets, which are prepared once and cached. Each module names the sources that it needs.

Prepare them in an environment of their own, with the extra `bench-data`. Its models need an older
`tokenizers` than the extra `bench` does. Run `python -m bench.data.datasets [NAME ...]`, and
likewise `question_sets` and `token_sets`.
"""
