"""One process of an SQLite application, with at most one connection and no busy timeout.

Usage: twin.py LIBRARY. It calls that SQLite library directly, and first prints its version. Each line of input holds
statements divided by tabs. They run back to back, and get one line in reply, with an answer for each:

    ok 1|one;2|two                   the rows
    error 5 database is locked       the extended result code and its message

Besides SQL there are `.open PATH`, `.close`, `.persist` to keep the log after the last close, and `.abandon` to roll
back a transaction if one is open.
"""

import ctypes
import sys
from ctypes import POINTER, byref, c_char_p, c_int, c_void_p

SQLITE_FCNTL_PERSIST_WAL = 10
RowCallback = ctypes.CFUNCTYPE(c_int, c_void_p, c_int, POINTER(c_char_p), c_void_p)


class Connection:
    def __init__(self, library: str) -> None:
        self.sqlite = ctypes.CDLL(library)
        self.sqlite.sqlite3_errmsg.restype = self.sqlite.sqlite3_libversion.restype = c_char_p
        self.handle = c_void_p()
        self.rows: list[bytes] = []
        self.callback = RowCallback(self.add_row)

    def add_row(self, _context: int, count: int, values: list[bytes | None], _names: int) -> int:
        self.rows.append(b"|".join(value or b"" for value in values[:count]))
        return 0

    def call(self, statement: bytes) -> object:
        sqlite, handle = self.sqlite, self.handle
        if statement.startswith(b".open "):
            return sqlite.sqlite3_open(statement.removeprefix(b".open "), byref(handle))
        if statement == b".close":
            self.handle = c_void_p()
            return sqlite.sqlite3_close(handle)
        if statement == b".persist":
            return sqlite.sqlite3_file_control(handle, b"main", SQLITE_FCNTL_PERSIST_WAL, byref(c_int(1)))
        if statement == b".abandon":
            return 0 if sqlite.sqlite3_get_autocommit(handle) else self.call(b"ROLLBACK")
        return sqlite.sqlite3_exec(handle, statement, self.callback, None, None)

    def answer(self, statement: bytes) -> bytes:
        self.rows.clear()
        if self.call(statement) == 0:
            return b"ok " + b";".join(self.rows)
        code, message = self.sqlite.sqlite3_extended_errcode(self.handle), self.sqlite.sqlite3_errmsg(self.handle)
        return b"error %d %s" % (code, message)


def reply(line: bytes) -> None:
    sys.stdout.buffer.write(line.replace(b"\n", b" ") + b"\n")
    sys.stdout.buffer.flush()


def main() -> None:
    connection = Connection(sys.argv[1])
    reply(connection.sqlite.sqlite3_libversion())
    for line in sys.stdin.buffer:
        reply(b"\t".join(map(connection.answer, line.rstrip(b"\n").split(b"\t"))))


if __name__ == "__main__":
    main()
