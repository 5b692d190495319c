#!/usr/bin/env python3
# needs: python sqlite-vec==0.1.9 apsw==3.55.0.0
"""Embeddings in a vec0 table, a virtual table whose module writes vectors into large blobs in place.

The connection is APSW's, since not every build of Python's sqlite3 can load an extension.
"""

import hashlib
import random
import sys
from contextlib import closing

import apsw
import sqlite_vec

DIMENSIONS = 48
SHELVES = 3


def embedding(seed: int) -> bytes:
    pick = random.Random(seed)
    return sqlite_vec.serialize_float32([pick.uniform(-1, 1) for _ in range(DIMENSIONS)])


def insert(db: apsw.Connection, keys: range) -> None:
    with db:
        db.executemany(
            "INSERT INTO passage(id, shelf, embedding, year, topic, body) VALUES(?, ?, ?, ?, ?, ?)",
            (
                (key, key % SHELVES, embedding(key), 2000 + key % 25, "topic " * (key % 5), f"passage {key} " * 20)
                for key in keys
            ),
        )


def nearest(db: apsw.Connection, seed: int, condition: str = "") -> list[tuple[int, float]]:
    query = f"SELECT id, distance FROM passage WHERE embedding MATCH ? AND k = 8 {condition} ORDER BY distance"
    return db.execute(query, (embedding(seed),)).fetchall()


def create(db: apsw.Connection) -> None:
    db.execute(f"""
        CREATE VIRTUAL TABLE passage USING vec0(
            id INTEGER PRIMARY KEY, shelf INTEGER PARTITION KEY, embedding FLOAT[{DIMENSIONS}] distance_metric=cosine,
            year INTEGER, topic TEXT, +body TEXT, chunk_size=128)""")
    insert(db, range(1, 50))


def work(db: apsw.Connection, number: int) -> None:
    first = number * 1000
    for start in range(first, first + 900, 10):
        insert(db, range(start, start + 10))
    for key in range(first, first + 900, 9):
        db.execute("UPDATE passage SET embedding = ? WHERE id = ?", (embedding(key + 100_000), key))
        db.execute("UPDATE passage SET year = 1999, body = ? WHERE id = ?", (f"revised in round {number}", key + 1))
    for seed in range(first, first + 20):
        keys = [key for key, _ in nearest(db, seed)]
        print("deleting", keys)
        with db:
            db.executemany("DELETE FROM passage WHERE id = ?", ((key,) for key in keys))
    # This empties whole chunks.
    db.execute("DELETE FROM passage WHERE id BETWEEN ? AND ?", (first - 1000, first - 300))
    if number == 2:
        db.execute("VACUUM")


def report(db: apsw.Connection) -> None:
    for seed, condition in enumerate(("", "AND shelf = 1", "AND year = 1999", "AND topic = 'topic topic topic '")):
        print(nearest(db, seed, condition))
    rows = db.execute("SELECT * FROM passage ORDER BY id").fetchall()
    print(len(rows), "passages", hashlib.sha256(repr(rows).encode()).hexdigest())
    print(db.pragma("integrity_check"))


if __name__ == "__main__":
    with closing(apsw.Connection("app.db")) as opened:
        opened.enable_load_extension(True)
        opened.load_extension(sqlite_vec.loadable_path())
        {"create": create, "work": work, "report": report}[sys.argv[1]](opened, *map(int, sys.argv[2:]))
