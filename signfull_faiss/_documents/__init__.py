"""Documents in SQLite, with an index beside them as a cache. The frameworks' stores sit on this.

These are the dangers in SQLite's "How To Corrupt An SQLite Database File"
(https://www.sqlite.org/howtocorrupt.html) that a store can meet, and how it meets each.

- A stray write to a closed descriptor: we open the database only through SQLite.
- A copy during a write: it cannot harm the store, but the copy may be torn. `backup` is safe.
- A restore over a store in use: `backup` to its folder does that in one transaction. Files that
  are copied over an idle store take effect, but a copy over one that is being written is unsafe.
- A journal that is deleted or mispaired: after a crash, the folder must stay together until it
  has been opened once.
- A `close()` elsewhere in the process, which drops POSIX locks: each transaction also holds
  `flock`s, on the folder and its two .lock files, and nothing else can drop those.
- Two locking protocols: SQLite's locks stay on, so its other clients are safe too.
- Broken locks on a network file system: we cannot detect them.
- A file that is deleted, moved or replaced: every transaction checks, and a write checks again
  after its commit. It raises `FileNotFoundError`.
- Several links to one file: symbolic links are resolved. Hard links are unsafe.
- A connection carried across a fork: a fork waits for transactions to end, and closes the
  connections. Each side then opens its own.
- Syncs that are off or ignored: `synchronous` is FULL, with F_FULLFSYNC on macOS. We cannot detect
  a drive that lies about syncing.
- Stray writes to mapped memory: the database is not mapped.
"""
