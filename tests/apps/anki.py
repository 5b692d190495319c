#!/usr/bin/env -S python3 -P
# needs: python anki==26.9.3
"""Flashcards in Anki's own library, which locks its collection exclusively and indexes names with its own collation.

The library uses the network only when it is asked to sync. Python's -P keeps this file from being imported as `anki`.
Ids, due dates and intervals come from the clock, so none is printed.
"""

import hashlib
import random
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from anki.collection import Collection

# The collation `unicase` orders these unlike BINARY and NOCASE do, and takes some of them to be equal.
NAMES = ["Äpfel", "äpfel", "Éclair", "école", "Straße", "STRASSE", "Δέλτα", "αλφα", "Zebra", "yak"]
WORDS = ["apple", "bridge", "café", "δέλτα", "engine", "forest", "granite", "harbour"]


def add_notes(collection: Collection, first: int, count: int) -> None:
    pick = random.Random(first)
    for key in range(first, first + count):
        note = collection.new_note(collection.models.by_name("Basic" if key % 3 else "Basic (and reversed card)"))
        note["Front"] = f"{key:05} {pick.choice(WORDS)}"
        note["Back"] = " ".join(pick.choices(WORDS, k=60))
        note.tags = [f"{name}{key % 13}" for name in pick.sample(NAMES, 2)]
        collection.add_note(note, collection.decks.id(f"Set {first}::{pick.choice(NAMES)}"))


def create(collection: Collection) -> None:
    add_notes(collection, 1, 20)


def work(collection: Collection, number: int) -> None:
    add_notes(collection, number * 1000, 300)
    cards = collection.find_cards("-is:suspended", order="n.sfld, c.ord")
    for index, card_id in enumerate(cards[:: number + 1]):
        card = collection.get_card(card_id)
        card.start_timer()
        collection.sched.answerCard(card, (index + number) % 4 + 1)
        # A review's id is its millisecond. Anki moves one that is taken, and its check may then find the time wrong.
        time.sleep(0.001)
    suspended = collection.sched.suspend_cards(collection.find_cards(f"front:0{number}*3_café")).count
    replaced = collection.find_and_replace(
        note_ids=collection.find_notes("tag:yak*"), search="granite", replacement=f"basalt{number}"
    ).count
    retagged = collection.tags.rename(f"ÄPFEL{number}", f"Öl{number}").count
    collection.decks.rename(collection.decks.id_for_name(f"set {number}000::ÉCOLE"), f"Übung {number}")
    removed = collection.remove_notes(collection.find_notes(f'"front:*{number} *"')).count
    collection.decks.remove([collection.decks.id_for_name(f"set {number}000::zebra")])
    print(suspended, "suspended,", replaced, "replaced,", retagged, "retagged,", removed, "removed")


def report(collection: Collection) -> None:
    # This comes first, since Anki's own check rebuilds the indexes.
    if (problems := collection.db.list("PRAGMA integrity_check")) != ["ok"]:
        sys.exit("\n".join(problems))
    # It also tidies the tags, so only what is read after it is the same in a second report.
    message, is_sound = collection.fix_integrity()
    if not is_sound:
        sys.exit(message)
    print(message)
    print([deck.name for deck in collection.decks.all_names_and_ids()])
    print(collection.tags.all())
    for query in ("deck:übung*", "deck:*::STRAßE", "tag:ÖL*", "nc:cafe", "basalt1", "is:new", "is:suspended"):
        print(query, len(collection.find_cards(query)))
    cards = collection.db.all("""
        SELECT n.flds, n.tags, d.name, c.ord, c.type, c.reps, c.lapses,
            (SELECT group_concat(ease) FROM (SELECT ease FROM revlog WHERE cid = c.id ORDER BY id))
        FROM cards c JOIN notes n ON n.id = c.nid JOIN decks d ON d.id = c.did ORDER BY n.sfld, c.ord""")
    print(len(cards), "cards", hashlib.sha256(repr(cards).encode()).hexdigest())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as profile:
        # Anki names its media folder after the collection, whose name must end in .anki2 for that.
        link = Path(profile, "collection.anki2")
        link.symlink_to(Path("app.db").absolute())
        with closing(Collection(str(link))) as opened:
            {"create": create, "work": work, "report": report}[sys.argv[1]](opened, *map(int, sys.argv[2:]))
