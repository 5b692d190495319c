//! Backups of files, record files and SQLite databases, and restoring them.
