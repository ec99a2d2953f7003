-- Version 1. docs/journal.md says what each column holds.
CREATE TABLE packages (
    id INTEGER PRIMARY KEY,
    format TEXT NOT NULL,
    identity TEXT NOT NULL,
    UNIQUE (format, identity)
);
CREATE TABLE places (
    id INTEGER PRIMARY KEY,
    package INTEGER NOT NULL REFERENCES packages,
    source TEXT NOT NULL,
    part TEXT NOT NULL,
    medium TEXT NOT NULL,
    name TEXT NOT NULL,
    seen INTEGER NOT NULL,
    UNIQUE (package, source, part, medium)
);
CREATE TABLE files (
    id INTEGER PRIMARY KEY,
    package INTEGER NOT NULL REFERENCES packages,
    path TEXT NOT NULL,
    checksums TEXT NOT NULL,
    size INTEGER NOT NULL,
    UNIQUE (package, path, checksums)
);
CREATE TABLE holdings (
    file INTEGER NOT NULL REFERENCES files,
    place INTEGER NOT NULL REFERENCES places,
    PRIMARY KEY (file, place)
) WITHOUT ROWID;
CREATE TABLE runs (
    id INTEGER PRIMARY KEY,
    uuid TEXT NOT NULL UNIQUE,
    host TEXT NOT NULL
);
CREATE TABLE checks (
    file INTEGER NOT NULL REFERENCES files,
    time INTEGER NOT NULL,
    run INTEGER NOT NULL REFERENCES runs,
    state TEXT NOT NULL,
    reason TEXT,
    signature INTEGER,
    place INTEGER REFERENCES places,
    PRIMARY KEY (file, time, run, state)
) WITHOUT ROWID;
