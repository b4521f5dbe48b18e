"""The indexes that the studies race. Each library is imported only when its index is used.

An index in this process is a `Contender`, as in `signfull-faiss compare`. late_interaction.py runs
under interpreters that lack this package, and on_gpu.py holds searches of arrays on a card.
"""
