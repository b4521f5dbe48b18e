"""The database's tables, and the step from each earlier version of them."""

from sqlite3 import Connection

from signfull_faiss._documents import keywords

VERSION = 2
APPLICATION = 0x53464453  # "SFDS"

# A row is never changed, and its number is never used again: a replacement is a new row.
_VERSION_1 = f"""
CREATE TABLE settings (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE documents (
    row INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    text TEXT,
    metadata TEXT NOT NULL,
    source TEXT,
    extra TEXT
);
CREATE INDEX by_source ON documents (source) WHERE source IS NOT NULL;
CREATE TABLE vectors (row INTEGER PRIMARY KEY, vector BLOB NOT NULL);
CREATE TABLE fields (
    key TEXT, kind INTEGER, value, row INTEGER, PRIMARY KEY (key, kind, value, row)
) WITHOUT ROWID;
PRAGMA application_id = {APPLICATION}
"""
_VERSION_2 = f"""
ALTER TABLE documents ADD COLUMN dates TEXT;
CREATE VIRTUAL TABLE keywords USING fts5(words, content = '', tokenize = 'porter ascii');
PRAGMA user_version = {VERSION}
"""
# A random stamp for each recent change. A store may lack this table, so it needs no new version.
_STAMPS = "CREATE TABLE IF NOT EXISTS stamps (change INTEGER PRIMARY KEY, stamp INTEGER)"


def version(connection: Connection) -> int:
    """0 for an empty database."""
    return connection.execute("PRAGMA user_version").fetchone()[0]


def upgrade(connection: Connection) -> None:
    """Inside the caller's transaction, so that a kill leaves the old version whole."""
    connection.execute(_STAMPS)
    if (old := version(connection)) >= VERSION:
        return
    for script in (_VERSION_1, _VERSION_2)[old:]:
        for statement in script.split(";"):
            connection.execute(statement)
    keywords.insert(connection, connection.execute("SELECT row, text FROM documents"))
