/*
 * A user exit as a shared library:
 *
 *     cc -shared -fPIC -I include -o audit_exit.so examples/audit_exit.c
 *     EXPORTSQLPROC=$PWD/audit_exit.so POSTSQLPROC=$PWD/audit_exit.so nbctrl START SQL
 *
 * It keeps tables whose names start with "local_" from being exported, counts the imported rows of each table in
 * local_audit, and stops at a failure after logging message 1 of the catalogue.
 */
#include <string.h>

#include "rollforward_exit.h"

static int is_row(const header_rec *header)
{
    return header->record_type != NB_BEGIN && header->record_type != NB_COMMIT;
}

void export_sql_exit(sqlca_type *sqlca, comarea_rec *comarea, header_rec *header, char *data, char *upd_data)
{
    (void)sqlca, (void)data, (void)upd_data;
    if (is_row(header) && strncmp(header->table, "local_", 6) == 0)
        comarea->action = NB_EXCLUDE_TABLE;
}

void post_sql_exit_before(sqlca_type *sqlca, comarea_rec *comarea, header_rec *header, char *data, char *upd_data)
{
    const nb_value table = {.type = NB_TEXT, .bytes = header->table, .length = strlen(header->table)};

    (void)data, (void)upd_data;
    if (header->record_type == NB_BEGIN)
        sqlca->execute(sqlca, "CREATE TABLE IF NOT EXISTS local_audit(name PRIMARY KEY, rows)", 0, NULL, NULL, NULL);
    else if (is_row(header))
        sqlca->execute(sqlca, "INSERT INTO local_audit VALUES(?, 1) ON CONFLICT DO UPDATE SET rows = rows + 1", 1,
                       &table, NULL, NULL);
    if (sqlca->sqlcode < 0)
        comarea->action = NB_STOP;
}

void post_sql_exit_after(sqlca_type *sqlca, comarea_rec *comarea, header_rec *header, char *data, char *upd_data)
{
    (void)header, (void)data, (void)upd_data;
    comarea->status = 1;
    comarea->error1 = sqlca->sqlcode;
    comarea->error2 = comarea->export_node;
    comarea->action = NB_STOP;
}
