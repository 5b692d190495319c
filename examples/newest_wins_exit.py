#!/usr/bin/env python3
"""A user exit as a program: when two nodes update one row, the version with the later `updated` column wins.

    POSTSQLPROC=$PWD/examples/newest_wins_exit.py nbctrl START SQL

It expects tables to have the key `id`. At any other failure it stops the import. nbsqlimp(1) has the protocol.
"""

import json
import sys
from typing import Any

PROCEED, REAPPLY, STOP = 0, 7, -1
ROW_CHANGED = -1002

Message = dict[str, Any]


def send(message: Message) -> None:
    print(json.dumps(message), flush=True)


def decide(call: Message) -> Message:
    if call["exit"] != "post_sql_exit_after":
        return {"action": PROCEED}
    incoming = call["after"]
    if call["sqlcode"] != ROW_CHANGED or not incoming or "updated" not in incoming:
        return {"action": STOP}
    table = call["table"].replace('"', '""')
    send({"sql": f'SELECT * FROM "{table}" WHERE id = ?', "parameters": [incoming["id"]]})
    local = json.loads(sys.stdin.readline())["rows"][0]
    if incoming["updated"] == local["updated"]:
        return {"action": STOP}
    if incoming["updated"] < local["updated"]:
        return {"action": PROCEED}
    return {"action": REAPPLY, "before": local}


for line in sys.stdin:
    send(decide(json.loads(line)))
