/*
 * User exits for SQL shadowing. See nbsqlexp(1) and nbsqlimp(1).
 *
 *     cc -shared -fPIC -I include -o exit.so exit.c
 *
 * A library defines any of the three procedures at the end. Each is called for a transaction's BEGIN, for each of
 * its rows and for its COMMIT, on one thread. Pointers are valid until the procedure returns.
 */
#ifndef ROLLFORWARD_EXIT_H
#define ROLLFORWARD_EXIT_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* header->record_type */
enum { NB_COMMIT = 1, NB_BEGIN = 15, NB_INSERT = 24, NB_DELETE = 25, NB_UPDATE = 26 };

/* Column types. Integers are int64_t and reals are double. NB_UTF16 is text that is not valid Unicode. */
enum { NB_NULL = -1, NB_BLOB = 0, NB_TEXT = 1, NB_INTEGER = 2, NB_REAL = 3, NB_UTF16 = 6 };

/* comarea->action, which is 0 on entry. Any other code stops the process. */
enum {
    NB_PROCEED = 0,           /* go on; after a failure, without the record */
    NB_IGNORE = 1,            /* export, before: leave this row out */
    NB_DISABLE_EXIT = 2,      /* as 0, and call no exit again */
    NB_ROLL_BACK = 3,         /* before, after: leave the whole transaction out */
    NB_EXCLUDE_TABLE = 4,     /* leave this table out until the process ends */
    NB_RETRY_UNIQUE = 5,      /* after: try the row again */
    NB_RETRY_REFERENTIAL = 6, /* after: try the row again */
    NB_REAPPLY = 7,           /* after: try the row as data, upd_data and their arrays now have it */
    NB_STOP = -1,             /* end the process, with none of the transaction applied */
    NB_OUT_OF_SYNC = -2       /* before, after: leave this table out until it is resynchronised */
};

/* sqlca->sqlcode on entry to post_sql_exit_after. */
enum {
    NB_ROW_MISSING = -1001, /* the row to update or delete is not here */
    NB_ROW_CHANGED = -1002, /* it is not as the before image has it */
    NB_VALUE_TAKEN = -1003, /* another row has its key or a unique value */
    NB_ROW_UNFIT = -1004    /* the table or a column is missing, or a constraint is broken */
};

typedef struct {
    int type;
    int64_t integer;
    double real;
    const char *bytes; /* of text or a blob; no NUL follows them */
    size_t length;
} nb_value;

/* Gets a row of a query. Returning anything but 0 ends the query. */
typedef int (*nb_row_function)(void *context, int count, const nb_value *values);

typedef struct sqlca_type {
    char sqlcaid[8];
    int sqlcabc;
    int sqlcode; /* 0, 100 for a query with no rows, or negative: SQLite's primary result code */
    int sqlerrl; /* the length of sqlerrm */
    char sqlerrm[254];
    char sqlerrp[8];
    int sqlerrd[6];  /* [2], which is SQLERRD(3): the rows that the statement changed or returned */
    char sqlwarn[8]; /* 'W' in [0] for any warning, [1] if the header or a buffer is cut short, [6] after a rollback */
    int sqlext[2];
    const char *explain; /* all of the message, with a NUL; never a null pointer */
    /*
     * Runs one statement on the DBE, fills in this structure and returns sqlcode. In a post exit the statement is
     * part of the transaction. It cannot begin or end one, and fires no triggers there. on_row may be null.
     */
    int (*execute)(struct sqlca_type *sqlca, const char *sql, int count, const nb_value *parameters,
                   nb_row_function on_row, void *context);
    void *reserved;
} sqlca_type;

typedef struct {
    int action;
    int status; /* if positive, a message of set 5 of NBEXPSQL.CAT to log */
    int error1; /* these two take the place of the message's exclamation marks */
    int error2;
    int export_node;
    int import_node; /* 0 for the pseudo-node */
    union {
        unsigned char all[16];
        struct {
            unsigned char first_time;
            unsigned char key_col_search; /* set it for KEY_COL_SRCH_OK in this transaction */
        } id;
    } flags;
    int user_area[512]; /* zero at first, and kept from call to call */
} comarea_rec;

typedef struct {
    short column_type;
    short column_length;
} col_rec;

typedef struct {
    short column_num; /* from 1 */
    short column_type;
    short column_length;
} upd_rec;

typedef struct {
    const char *name;
    nb_value before; /* NB_NULL in an insert */
    nb_value after;  /* NB_NULL in a delete */
} nb_column;

typedef struct {
    /* These are padded with blanks, and cut short if need be. */
    char DBEname[26];
    char owner_name[20];
    char table_name[20];
    char user_name[20];
    char commit_time[24]; /* UTC: 2026-01-31 23:59:59.999 */
    short record_type;
    /* These describe data and upd_data: the first 256 columns, and the first 32767 bytes of each. */
    short num_columns;
    short upd_columns;
    col_rec column_array[256];
    upd_rec update_array[256];
    /* These have no such limits. */
    const char *dbe;
    const char *table; /* empty for BEGIN and COMMIT */
    const char *user;
    uint64_t seq; /* the transaction's number in the exporting node's journal */
    uint32_t partition;
    int column_count;
    const nb_column *columns;
} header_rec;

/*
 * data is the row's columns, one after another with no alignment: the new row of an insert, and otherwise the old.
 * upd_data is the new values of the columns that an update changes. Each buffer has 32767 bytes to spare.
 */
void export_sql_exit(sqlca_type *sqlca, comarea_rec *comarea, header_rec *header, char *data, char *upd_data);
void post_sql_exit_before(sqlca_type *sqlca, comarea_rec *comarea, header_rec *header, char *data, char *upd_data);
void post_sql_exit_after(sqlca_type *sqlca, comarea_rec *comarea, header_rec *header, char *data, char *upd_data);

#ifdef __cplusplus
}
#endif

#endif
