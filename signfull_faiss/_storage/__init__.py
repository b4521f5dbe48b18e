"""Where coded vectors live, and their ids.

Every object here is immutable: a change returns a new one, which shares the large arrays with the
old one. Writes into those shared arrays are deferred through `Edits`.
"""
