//! The usual mistakes of a new user. Each message names the cause and the next step.

use crate::harness::{Scratch, skipped};

const NOBODY: &str = "setpriv --reuid=65534 --regid=65534 --clear-groups";

/// A folder that other users can enter, with copies of the commands that they can run. Changing user needs root.
fn shared(commands: &str) -> Option<Scratch> {
    if !rustix::process::geteuid().is_root() {
        skipped("mistakes among several users, which need root");
        return None;
    }
    let scratch = Scratch::empty();
    scratch.ok(&format!(
        "chmod 755 .; mkdir -m 755 bin; for name in {commands}; do cp \"$(command -v $name)\" bin; done; chmod 755 bin/*"
    ));
    Some(scratch)
}

#[test]
fn without_a_journal_each_command_says_how_to_make_one() {
    let scratch = Scratch::empty();
    scratch.ok("sqlite3 app.db 'CREATE TABLE t(a)'");
    for line in [
        "jlogadmin -aon",
        "jlogstatus",
        "jlogsync -S",
        "jloglist",
        "jlogdup input set=current output set=null",
        "jlogsql add app.db",
        "jlogsql run -b",
        "create-file F",
        "jfile write F k v",
        "echo app.db | jbackup -W -f saved",
        "dbrecov -c 'UNDO app.db,1' -c RUN",
        "dbutil ENABLE app.db FOR LOGGING",
        "nbctrl START SQL",
        "nbsqlsyn GET,app.db,1",
    ] {
        scratch.fails(3, "run 'jlogadmin --init'", line);
    }
}

#[test]
fn a_slip_on_the_command_line_is_refused_and_makes_nothing() {
    let scratch = Scratch::new();
    scratch.ok("create-file live/F; sqlite3 live/app.db 'CREATE TABLE t(a)'");
    let before = scratch.ok("ls . live");
    for (cause, line) in [
        ("path comes first", "create-file TYPE=JR"),
        ("in quotes", "create-file my file"),
        ("sizes itself", "create-file G 1 1"),
        ("neither +L nor +B", "jchmod +l live/F"),
        ("nearest is 'set='", "jlogdup input sett=current output set=null"),
        ("s3://BUCKET", "jlogadmin --archive s3:/bucket"),
        ("name a folder", "jlogadmin --archive live/F"),
        ("holds nothing", "jlogadmin --copied 4"),
        ("not a program", "jlogmonitor --once -c 'no-such-program %'"),
        ("add -b", "jlogsync -id"),
        ("required", "jlogsync -k -t100"),
        ("add -o", "jrscan --json -l1 live/F"),
        ("everything is encrypted", "jlogdup input set=current output set=socket encrypt=false"),
        ("everything is encrypted", "jlogdup input set=socket encrypt=false output set=null"),
        ("saves a file itself", "jbackup live/app.db -f saved"),
        ("in quotes", "dbutil -c 'SHOW live/my old app.db'"),
        ("not UTF-8", r#"printf '{"op":"memo","text":"caf\xe9"}' | jfile batch"#),
        ("object on each line", r"printf '[\n{}\n]\n' | jfile batch"),
    ] {
        scratch.fails(2, cause, line);
    }
    scratch.fails(1, "there is no folder", "jlogdup input set=current output set=serial device=no/such/tape");
    assert_eq!(scratch.ok("ls . live"), before);
}

#[test]
fn a_file_of_another_kind_names_its_readers() {
    let scratch = Scratch::new();
    scratch
        .ok("sqlite3 live/app.db 'CREATE TABLE t(a)'; dbstore live/app.db -f stored; dbunload live/app.db -f unloaded");
    scratch.fails(6, "jrestore and dbrestor read", "dbload app.db -f stored");
    scratch.fails(6, "jlogdup and dbload read", "dbrestor app.db -f unloaded");
}

#[test]
fn a_suggested_command_can_be_pasted_whatever_the_path() {
    let scratch = Scratch::new();
    let refused = scratch.fails(1, "plain directory", "mkdir 'my $files'; jfile write 'my $files' k v");
    scratch.ok(refused.stderr.split('\'').nth(1).unwrap());
    assert_eq!(scratch.ok("jfile write 'my $files' k v; cat 'my $files/k'"), "v");
}

#[test]
fn relative_names_hold_from_any_folder() {
    let scratch = Scratch::new();
    scratch.write("tell", format!("#!/bin/sh\necho \"$3\" >> {}\n", scratch.path("told").display()));
    scratch.ok("chmod +x tell; jlogadmin -n tell; cd /; jlogadmin -s 7");
    crate::harness::wait_until("the notify program has run", || scratch.text("told").contains("every 7 seconds"));

    scratch.ok("JBCLOGCONFDIR=home/config jlogadmin --init");
    assert!(!scratch.path("home/config/config").exists());
}

#[test]
fn lists_from_a_spreadsheet_are_not_misread() {
    let scratch = Scratch::new();
    scratch.ok("create-file live/F; jfile write live/F k v");
    let apply = |rules: &str| {
        format!("printf \"{rules}\" > rules; jlogdup input set=eldest output set=database renamefile=rules")
    };
    scratch.fails(2, "holds no rules", &apply(""));
    scratch.fails(2, "line 1: it has more than from,to", &apply("$PWD/live/F,$PWD/G,Remarks"));
    scratch.ok(&apply(r",,\r\n$PWD/live/F,$PWD/G,\r\n"));
    scratch.ok(&apply(r#"$PWD/live/F,\"$PWD/H,I\""#));
    assert_eq!(scratch.ok("jfile read G k; jfile read H,I k"), "vv");
    scratch.ok(&apply(r";;\r\n$PWD/live/F;$PWD/J;\r\n"));
    scratch.ok(&apply(r"live/F\tK\r\n"));
    assert_eq!(scratch.ok("jfile read J k; jfile read K k"), "vv");
    scratch.fails(2, "more than from,to", &apply("$PWD/live/F;$PWD/L;Remarks"));
    scratch.fails(2, "more than from,to", &apply(r#"$PWD/live/F,$PWD/L,\"Remarks, too\""#));
    let latin = apply(r"$PWD/live/F;$PWD/caf\xe9/F");
    scratch.fails(2, "save the file as UTF-8", &latin);
    scratch.ok(&format!(r"mkdir $'caf\xe9'; {latin}; test -f $'caf\xe9/F'"));

    let said = scratch.ok(r"printf '2.1\n99.1\n' | jlogdup input set=eldest select=- output set=null 2>&1");
    assert!(said.contains("select= names transaction 99"), "{said}");
}

#[test]
fn one_database_of_several_is_recovered_with_where() {
    let scratch = Scratch::new();
    scratch.ok("for name in a b; do sqlite3 live/$name.db 'CREATE TABLE t(a); INSERT INTO t VALUES(7)'; jlogsql add live/$name.db; done");
    scratch.fails(9, "leave it out with where=", "jlogdup input set=archive output set=database rename=live/a.db,a.db");
    scratch.ok(r#"jlogdup input set=archive where='PATH EQ "live/b.db"' output set=database rename=live/b.db,b.db"#);
    assert_eq!(scratch.ok("sqlite3 b.db 'SELECT a FROM t'"), "7\n");
}

#[test]
fn a_missing_permission_names_what_is_in_the_way() {
    let Some(scratch) = shared("jlogadmin jlogsql") else { return };
    let owner_of = |name| format!("run as the owner of {},", scratch.path(name).display());
    scratch.ok("jlogadmin --init --logset-size 1MiB; mkdir -m 755 own closed; chown 65534 own");
    let refused = scratch.fails(1, &owner_of("home"), &format!("{NOBODY} bin/jlogsql show"));
    assert!(!refused.stderr.contains("JBASE_DATABASE"), "{}", refused.stderr);

    scratch.ok("for name in roots mine; do sqlite3 closed/$name.db 'CREATE TABLE t(a)'; done; chmod 644 closed/*; chown 65534 closed/mine.db");
    let own = |line| format!("at own {NOBODY} bin/{line}");
    scratch.ok(&own("jlogadmin --init --logset-size 1MiB"));
    scratch.fails(1, &owner_of("closed/roots.db"), &own("jlogsql add closed/roots.db"));
    scratch.fails(1, "the database and its folder", &own("jlogsql add closed/mine.db"));
    scratch.fails(1, "cannot write in closed", &own("jlogadmin --archive closed"));
}

#[test]
fn root_leaves_nothing_of_its_own_in_a_users_site() {
    let Some(scratch) = shared("jlogadmin") else { return };
    scratch.ok("mkdir -m 755 home archive; chown 65534:65534 home archive; sqlite3 app.db 'CREATE TABLE t(a)'");
    scratch.ok(&format!("{NOBODY} bin/jlogadmin --init --logset-size 1MiB --archive archive"));
    scratch.ok("rm home/config/jediLoggerAdminLog; create-file F; jlogsql add app.db; jlogadmin -l next; jlogsync -ib; jlogsync -k");
    assert_eq!(scratch.ok("find home archive ! -user 65534"), "");
}

#[test]
fn capture_does_not_lock_out_an_application_of_another_user() {
    let Some(scratch) = shared("jlogadmin jlogsql") else { return };
    let (application, member) =
        ("setpriv --reuid=1 --regid=1 --clear-groups", "setpriv --reuid=65534 --regid=65534 --groups=1");
    scratch.ok("mkdir -m 775 home live; chown 65534 home; chown 1:1 live");
    scratch.ok(&format!("{application} sqlite3 live/app.db 'CREATE TABLE t(a)'; chmod 664 live/app.db"));
    scratch.ok(&format!("{member} bin/jlogadmin --init --logset-size 1MiB; {member} bin/jlogsql add live/app.db"));
    for (number, user) in [member, ""].into_iter().enumerate() {
        let capture = scratch.start(&format!("exec {user} bin/jlogsql run"));
        capture.wait_for("capture is running");
        scratch.ok(&format!(
            "jlogsql sync; {application} sqlite3 -cmd '.timeout 60000' live/app.db 'INSERT INTO t VALUES({number})'; jlogsql sync"
        ));
        capture.stop();
        assert_eq!(scratch.json_lines("jloglist --json --where 'TYPE EQ INSERT'").len(), number + 1);
    }
}

#[test]
fn a_user_who_did_not_create_a_database_needs_its_maintenance_word() {
    let Some(scratch) = shared("jlogadmin dbutil") else { return };
    let dbutil = |command| format!("{NOBODY} bin/dbutil {command}");
    let count = || scratch.ok("sqlite3 live/app.db 'SELECT count(*) FROM t'");
    scratch.ok(&format!(
        "mkdir -m 755 home; mkdir -m 777 live; chown 65534 home; {NOBODY} bin/jlogadmin --init --logset-size 1MiB"
    ));
    scratch.ok("sqlite3 live/app.db 'CREATE TABLE t(a); INSERT INTO t VALUES(1)'; chmod 666 live/app.db");
    scratch.fails(10, "only its creator may maintain it", &dbutil("ERASE live/app.db"));
    scratch.ok("dbutil SET live/app.db MAINT=SELL");
    scratch.fails(10, "give its maintenance word", &dbutil("ERASE live/app.db"));
    scratch.fails(10, "not the maintenance word", &dbutil("ERASE live/app.db/BUY"));
    scratch.fails(10, "only the creator", &dbutil("SET live/app.db/SELL MAINT=MINE"));
    assert_eq!(count(), "1\n");
    scratch.ok(&dbutil("ERASE live/app.db/SELL"));
    assert_eq!(count(), "0\n");
    scratch.ok(&dbutil("-c 'CREATE live/own.db' -c 'SET live/own.db MAINT=MINE' -c 'PURGE live/own.db'"));
}
