use super::net::{Net, SMALL};
use crate::sql::App;

#[test]
fn one_way_shadowing_follows_a_random_application_and_its_schema() {
    for seed in crate::harness::seeds(2) {
        let net = Net::pair(SMALL, "", "");
        net.start();
        App::start(&net.scratch, "a.d/app.db", seed).random(150);
        net.drain("a");
        net.assert_alike();
        net.ok("b", "nbsqlsyn VERIFY,$DB,a");
    }
}

#[test]
fn a_renamed_dbe_pairs_and_keeps_what_was_written_before_the_start() {
    let net = Net::bare(&["a", "b"]);
    net.create("a", SMALL);
    rusqlite::Connection::open(net.scratch.path("b.d/prod, \"x\".db")).unwrap().execute_batch(SMALL).unwrap();
    net.ok("a", "nbdir \"SQLOUT $DB,B;HOME=1\"");
    net.ok("b", r#"jlogsql add b.d/prod*.db --partition 2; nbdir 'SQLIN "b.d/prod, ""x"".db"=app.db,A'"#);
    net.sql("a", "UPDATE t SET v='uno' WHERE id=1");
    net.start();
    net.drain("a");
    assert_eq!(net.scratch.query("b.d/prod, \"x\".db", "SELECT v FROM t"), "'uno'\n'two'");
    net.ok("a", "nbsqlsyn VERIFY,$DB,b");
}

#[test]
fn distributed_shadows_follow_one_master_and_an_empty_one_gets_the_base() {
    let net = Net::bare(&["master", "shad1", "shad2", "shad3"]);
    net.nodes[..3].iter().for_each(|node| net.create(node, SMALL));
    net.create("shad3", "PRAGMA user_version=0; VACUUM");
    net.nodes[1..].iter().for_each(|shadow| net.link("master", shadow, "", ""));
    net.start();
    net.sql(
        "master",
        "DELETE FROM t WHERE id=1; CREATE VIRTUAL TABLE f USING fts5(x); INSERT INTO f VALUES('red fox')",
    );
    net.drain("master");
    net.assert_alike();
    assert_eq!(net.query("shad3", "SELECT x FROM f('fox')"), "'red fox'");
}

#[test]
fn consolidation_keeps_every_nodes_rows_and_refuses_to_drop_them() {
    let net = Net::new(&["a", "b", "c", "d"], "CREATE TABLE sales(ref TEXT PRIMARY KEY, n); CREATE TABLE notes(text)");
    net.nodes[..3].iter().for_each(|branch| net.link(branch, "d", "", ""));
    net.start();
    for branch in &net.nodes[..3] {
        net.sql(
            branch,
            &format!(
                "INSERT INTO sales VALUES('{branch}1', 1), ('{branch}2', 1); INSERT INTO notes VALUES('x'), ('x')"
            ),
        );
        net.sql(branch, "ALTER TABLE sales ADD COLUMN tax DEFAULT 7; UPDATE sales SET n=2 WHERE rowid=1; DELETE FROM notes WHERE rowid=1");
        net.drain(branch);
    }
    assert_eq!(
        net.query("d", "SELECT count(*), sum(n), sum(tax), (SELECT count(*) FROM notes) FROM sales"),
        "6 9 42 3"
    );
    net.fails("d", 2, "name the tables", "nbsqlsyn REPAIR,$DB,a");
    net.sql("a", "DROP TABLE sales");
    assert!(net.failure("d", "imports").contains("table sales is to be dropped, but holds rows"));
    assert_eq!(net.query("d", "SELECT count(*) FROM sales"), "6");
}

#[test]
fn multi_directional_changes_keep_their_home_and_rowids_stay_local() {
    let net = Net::new(&["a", "b", "c"], "CREATE TABLE u(name TEXT PRIMARY KEY COLLATE NOCASE, rank UNIQUE)");
    net.link_all();
    for (index, node) in net.nodes.iter().enumerate() {
        net.sql(node, &format!("INSERT INTO u VALUES('{node}', {index})"));
    }
    net.start();
    net.settle();
    net.sql("b", "BEGIN; UPDATE u SET rank=9 WHERE name='a'; UPDATE u SET rank=0 WHERE name='c'; UPDATE u SET rank=2 WHERE name='a'; COMMIT");
    net.settle();
    net.assert_alike();
    assert_eq!(net.query("c", "SELECT name, rank FROM u WHERE rowid=1"), "'c' 0");
    assert_eq!(net.query("c", "SELECT partition, id FROM _rollforward_scr"), "1 'ida'\n2 'idb'");
    net.sql("a", "CREATE VIRTUAL TABLE f USING fts5(x)");
    assert!(net.failure("b", "imports").contains("virtual table f would be corrupted"));
    assert_eq!(net.query("b", "SELECT count(*) FROM sqlite_schema WHERE name LIKE 'f%'"), "0");
}

#[test]
fn a_hub_passes_partitions_on_but_never_back_to_their_home() {
    let net = Net::new(&["a", "hub", "c"], SMALL);
    for spoke in ["a", "c"] {
        net.link(spoke, "hub", "", "");
        net.link("hub", spoke, ",1,3", "");
    }
    net.start();
    net.nodes.iter().for_each(|node| net.sql(node, &format!("INSERT INTO t VALUES(unicode('{node}'), '{node}', 0)")));
    ["a", "c", "hub"].iter().for_each(|node| net.drain(node));
    net.assert_alike();
    assert_eq!(net.query("a", "SELECT count(*) FROM t"), "5");
}

#[test]
fn tables_are_included_or_excluded() {
    let tables: String = (1..=3).map(|number| format!("CREATE TABLE table{number}(x);")).collect();
    let net = Net::new(&["a", "b", "c"], &format!("{tables} CREATE VIRTUAL TABLE f USING fts5(x)"));
    net.link("a", "b", ";EXCLUDE", "");
    net.link("a", "c", ";INCLUDE", "");
    net.fails("a", 2, "INCLUDE and no TABLE entry", "nbctrl START SQLOUT c");
    net.ok("a", r#"nbdir "TABLE $DB,b,TABLE3" "TABLE $DB,b,f" "TABLE $DB,b,table1" "TABLE $DB,b,table1,RESET" "TABLE $DB,c,table3""#);
    net.start();
    net.sql("a", "INSERT INTO table1 VALUES(1); INSERT INTO table2 VALUES(1); INSERT INTO table3 VALUES(1); INSERT INTO f VALUES('x')");
    net.drain("a");
    let counts = "SELECT (SELECT count(*) FROM table1), (SELECT count(*) FROM table2), (SELECT count(*) FROM table3), count(*) FROM f";
    assert_eq!([net.query("b", counts), net.query("c", counts)], ["1 1 0 0", "0 0 1 0"]);
    net.ok("b", "nbsqlsyn VERIFY,$DB,a");
    net.fails("b", 16, "in 1 row", "nbsqlsyn VERIFY,$DB,a,table3");
}

#[test]
fn a_table_that_is_only_named_after_a_virtual_table_is_not_excluded_with_it() {
    let net = Net::pair("CREATE VIRTUAL TABLE f USING fts5(x); CREATE TABLE f_stat(x)", ";EXCLUDE", "");
    net.ok("a", r#"nbdir "TABLE $DB,b,f""#);
    net.start();
    net.sql("a", "INSERT INTO f VALUES('x'); INSERT INTO f_stat VALUES(1)");
    net.drain("a");
    assert_eq!(net.query("b", "SELECT (SELECT count(*) FROM f_stat), count(*) FROM f"), "1 0");
}

#[test]
fn duplicate_partitions_and_ids_are_refused() {
    let net = Net::new(&["a", "b", "c"], SMALL);
    let enrol = |node, how| net.ok(node, &format!("nbctrl STOP SQL; jlogsql remove $DB; jlogsql add $DB {how}"));
    net.link("a", "c", "", "");
    net.ok("a", "nbctrl START SQL");
    for (how, refusal) in [("--partition 1 --id x", "duplicate partition"), ("--partition 3 --id IDA", "duplicate id")]
    {
        enrol("c", how);
        net.ok("c", "nbctrl START SQL");
        assert!(net.failure("c", "imports").contains(refusal));
    }
    enrol("c", "--partition 3");
    enrol("b", "--partition 1");
    net.ok("b", "nbdir \"SQLOUT $DB,c;HOME=1\"");
    net.ok("c", "nbdir \"SQLIN $DB,b\"; nbctrl START SQL");
    net.drain("a");
    net.ok("b", "nbctrl START SQL");
    assert!(net.failure("c", "imports").contains("duplicate partition: 1 comes from A, and B sends it too"));
}

#[test]
fn a_copy_of_a_master_in_use_begins_where_it_was_made() {
    let net = Net::bare(&["a", "b"]);
    net.create("a", SMALL);
    net.ok("a", "jlogsql run -b");
    net.sql("a", "UPDATE t SET w=w+1; ALTER TABLE t ADD COLUMN x DEFAULT 1; DELETE FROM t WHERE id=1");
    net.sql("a", &format!("VACUUM INTO '{}'", net.scratch.path("b.d/app.db").display()));
    net.enrol("b");
    net.sql("a", "UPDATE t SET w=w+1; INSERT INTO t(v) VALUES(3)");
    net.link_all();
    net.start();
    net.drain("a");
    net.sql("b", "UPDATE t SET x=2");
    net.settle();
    net.assert_alike();
    assert_eq!(net.query("a", "SELECT * FROM t"), "2 'two' 4 2\n3 3 NULL 2");
}

#[test]
fn a_shadow_can_have_a_standby_of_its_own() {
    let net = Net::pair("CREATE TABLE t(id INTEGER PRIMARY KEY, v)", "", "");
    net.start();
    net.sql("a", "INSERT INTO t VALUES(1, 'imported')");
    net.settle();
    net.sql("b", "INSERT INTO t VALUES(2, 'local')");
    net.ok("b", "jlogsql sync; jlogdup input set=archive output set=database rename=$DB,standby.db");
    assert_eq!(net.scratch.query("standby.db", "SELECT v FROM t"), "'imported'\n'local'");
}
