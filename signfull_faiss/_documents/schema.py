"""The database's tables, and the step from each earlier version of them.

The schema's version is in SQLite's `user_version`.

    documents    id, text, JSON metadata, the paths of its dates, and source, under a row number
                 that is never used again
    vectors      each row's original vector
    fields       metadata as typed entries, which filters look up
    words        an FTS5 index of each text's folded words, with no copy of the text
    characters   how each character beyond ASCII was folded for `words`
    queries      the vectors that `tune` kept in earlier releases, until they give a correction
    settings     the metric, the width, counts, a random name for this history of rows, the version
                 of Unicode that last wrote, how many deleted rows have been erased, the correction
                 from `tune`, and tokens for that and for the index's last two commits
    stamps       a random number for each recent write, by which a reader notices that an older
                 copy was restored. This table is made when it is first needed
"""

from sqlite3 import Connection

from signfull_faiss._documents import keywords

SCHEMA_VERSION = 3
APPLICATION_ID = 0x53464453  # "SFDS"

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
PRAGMA application_id = {APPLICATION_ID}
"""
_VERSION_2 = "ALTER TABLE documents ADD COLUMN dates TEXT"
# Schema 2 had the table `keywords`, whose words were split only at punctuation.
_VERSION_3 = f"""
DROP TABLE IF EXISTS keywords;
CREATE VIRTUAL TABLE words USING fts5(text, content = '', tokenize = 'porter ascii');
CREATE TABLE characters (code INTEGER PRIMARY KEY, reading TEXT NOT NULL);
CREATE TABLE queries (number INTEGER PRIMARY KEY, vector BLOB NOT NULL);
PRAGMA user_version = {SCHEMA_VERSION}
"""
# A random stamp for each recent change. A store may lack this table, so it needs no new version.
_STAMPS = "CREATE TABLE IF NOT EXISTS stamps (change INTEGER PRIMARY KEY, stamp INTEGER)"


def schema_version(connection: Connection) -> int:
    """0 for an empty database."""
    return connection.execute("PRAGMA user_version").fetchone()[0]


def upgrade_schema(connection: Connection) -> None:
    """Inside the caller's transaction, so that a kill leaves the old version whole."""
    connection.execute(_STAMPS)
    if (old := schema_version(connection)) < SCHEMA_VERSION:
        for script in (_VERSION_1, _VERSION_2, _VERSION_3)[old:]:
            for statement in script.split(";"):
                connection.execute(statement)
        keywords.rebuild(connection)
    keywords.adopt_unicode(connection)
