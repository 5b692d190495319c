//! Exchanging the changes of SQLite databases between nodes that all write.
