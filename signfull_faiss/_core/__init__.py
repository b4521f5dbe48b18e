"""The state of an index, and the one way to change it: prepare, publish, maintain.

A `State` holds all of an index: the codec, the rows, the ids, the search settings and any
attachments. It is never changed in place. A `Publisher` holds the current one. Its subclass `Owner`
adds upkeep and the file, and takes every change through three steps:

1. Prepare: encode, link and allocate a new state. Nothing visible changes, and searches go on.
2. Publish: one assignment makes it the current state.
3. Maintain: upkeep, if the index has a target recall, and compaction. Each takes this same path.
   One step of upkeep comes first: the lists are rebalanced before an add, so that the new rows get
   centroids near them.

Copying a large array for each change would be too slow, so the new state shares memory with the
old. Writes to shared rows are collected in `Edits`. They run just before the assignment, while
searches wait, and are undone if anything stops the change.

A commit compares the state with what the `Journal` last wrote. Each large array records which of
its rows have changed, so only those are appended.

Locks are taken in this order: `lock.writer`, which makes changes take turns; the lock that holds
back forks; and the gate that keeps searches out while a change is published.
"""
