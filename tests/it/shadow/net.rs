//! A network of nodes. Node `a` has the home `a`, the number and partition 1, and the database `a.d/app.db`.

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::harness::{Outcome, Scratch, wait_until};
use crate::network::{Link, free_port};
use crate::sql::{connect, rows};

pub const SMALL: &str =
    "CREATE TABLE t(id INTEGER PRIMARY KEY, v, w); INSERT INTO t VALUES(1, 'one', 1), (2, 'two', 2)";

pub struct Net {
    pub scratch: Scratch,
    pub nodes: Vec<&'static str>,
    /// What the other nodes reach each node through.
    pub relays: Vec<Link>,
}

pub fn kill(process: &Value) {
    if let Some(process) = process.as_i64() {
        kill_process(Pid::from_raw(process as i32).unwrap(), Signal::KILL).ok();
    }
}

impl Net {
    /// Configured nodes, with no databases yet.
    pub fn bare(nodes: &[&'static str]) -> Self {
        let own: Vec<_> = nodes.iter().map(|_| free_port()).collect();
        let relays = own.iter().copied().map(Link::to).collect();
        let net = Self { scratch: Scratch::empty(), nodes: nodes.to_vec(), relays };
        for (here, node) in nodes.iter().enumerate() {
            let add = |(index, other): (usize, &&str)| match index == here {
                true => format!("'node add {} {other} 127.0.0.1:{} --local' ", index + 1, own[index]),
                false => format!("'node add {} {other} 127.0.0.1:{}' ", index + 1, net.relays[index].port),
            };
            let commands: String = nodes.iter().enumerate().map(add).collect();
            net.ok(
                node,
                &format!("mkdir {node}.d; jlogadmin --init --logset-size 1MiB; nbctrl {commands} 'CONFIG SQL=Y'"),
            );
            net.scratch
                .write(&format!("{node}/config/site.key"), net.scratch.read(&format!("{}/config/site.key", nodes[0])));
        }
        net
    }

    /// Nodes with identical databases.
    pub fn new(nodes: &[&'static str], schema: &str) -> Self {
        let net = Self::bare(nodes);
        nodes.iter().for_each(|node| net.create(node, schema));
        net
    }

    /// Node `a` exports to node `b`, which has not been started.
    pub fn pair(schema: &str, export_options: &str, import_options: &str) -> Self {
        let net = Self::new(&["a", "b"], schema);
        net.link("a", "b", export_options, import_options);
        net
    }

    fn number(&self, node: &str) -> usize {
        self.nodes.iter().position(|other| *other == node).unwrap() + 1
    }

    pub fn create(&self, node: &str, schema: &str) {
        rusqlite::Connection::open(self.scratch.path(&format!("{node}.d/app.db")))
            .unwrap()
            .execute_batch(schema)
            .unwrap();
        self.enrol(node);
    }

    pub fn enrol(&self, node: &str) {
        self.ok(node, &format!("jlogsql add $DB --partition {} --id id{node}", self.number(node)));
    }

    pub fn link(&self, from: &str, to: &str, export_options: &str, import_options: &str) {
        self.ok(from, &format!("nbdir \"SQLOUT $DB,{to};HOME={}{export_options}\"", self.number(from)));
        self.ok(to, &format!("nbdir \"SQLIN $DB,{from}{import_options}\""));
    }

    pub fn link_all(&self) {
        for from in &self.nodes {
            self.nodes.iter().filter(|to| *to != from).for_each(|to| self.link(from, to, "", ""));
        }
    }

    pub fn start(&self) {
        self.nodes.iter().rev().for_each(|node| drop(self.ok(node, "nbctrl START SQL")));
    }

    fn line(node: &str, line: &str) -> String {
        format!("export JBCRELEASEDIR=$PWD/{node}; DB=$PWD/{node}.d/app.db; {line}")
    }

    /// Runs a line at a node, whose database is `$DB`.
    #[track_caller]
    pub fn ok(&self, node: &str, line: &str) -> String {
        self.scratch.ok(&Self::line(node, line))
    }

    #[track_caller]
    pub fn fails(&self, node: &str, code: i32, cause: &str, line: &str) -> Outcome {
        self.scratch.fails(code, cause, &Self::line(node, line))
    }

    #[track_caller]
    pub fn json(&self, node: &str, line: &str) -> Value {
        self.scratch.json(&Self::line(node, line))
    }

    pub fn connect(&self, node: &str) -> rusqlite::Connection {
        connect(&self.scratch.path(&format!("{node}.d/app.db")))
    }

    #[track_caller]
    pub fn sql(&self, node: &str, sql: &str) {
        self.connect(node).execute_batch(sql).unwrap();
    }

    pub fn query(&self, node: &str, sql: &str) -> String {
        rows(&self.connect(node), sql).join("\n")
    }

    pub fn log(&self, node: &str) -> String {
        self.scratch.text(&format!("{node}/config/shadow.log"))
    }

    pub fn status(&self, node: &str) -> Value {
        self.json(node, "nbctrl SHOW SQL --json")
    }

    pub fn conflicts(&self, node: &str) -> Vec<Value> {
        self.scratch.json_lines(&Self::line(node, "nbctrl SHOW CONFLICTS --json"))
    }

    /// Waits until one of a node's `exports` or `imports` is down, and gives the reason.
    #[track_caller]
    pub fn failure(&self, node: &str, direction: &str) -> String {
        let mut error = None;
        wait_until(&format!("one of the {direction} of {node} is down"), || {
            let status = self.status(node);
            let mut down = status[direction].as_array().unwrap().iter().filter(|link| link["state"] == "DOWN");
            error = down.find_map(|link| link["error"].as_str().map(str::to_owned));
            error.is_some()
        });
        error.unwrap()
    }

    /// Waits until all that a node has committed is confirmed by those that it exports to.
    #[track_caller]
    pub fn drain(&self, node: &str) {
        self.ok(node, "jlogsql sync");
        wait_until(&format!("{node} has sent everything"), || {
            let status = self.status(node);
            let exports = status["exports"].as_array().unwrap();
            assert!(exports.iter().all(|export| export["state"] != "DOWN" || export["error"].is_null()), "{status}");
            exports.iter().all(|export| export["lag_transactions"] == 0 && export["state"] == "ACTIVE")
        });
    }

    #[track_caller]
    pub fn settle(&self) {
        self.nodes.iter().for_each(|node| self.drain(node));
    }

    /// The schema and rows, without what is local to each node.
    pub fn contents(&self, node: &str) -> Vec<String> {
        let connection = self.connect(node);
        let theirs = "name NOT LIKE '_rollforward%' AND name NOT LIKE 'sqlite%'";
        let mut lines = rows(&connection, &format!("SELECT name, sql FROM sqlite_schema WHERE {theirs}"));
        let mut tables = connection
            .prepare(&format!("SELECT name FROM sqlite_schema WHERE type='table' AND rootpage>0 AND {theirs}"))
            .unwrap();
        for table in tables.query_map([], |row| row.get::<_, String>(0)).unwrap().map(Result::unwrap) {
            // A node may compute generated columns itself, and SQLite's versions measure invalid UTF-8 differently.
            let list = r#"SELECT group_concat(printf('"%w"', name)) FROM pragma_table_info(?)"#;
            let columns: String = connection.query_row(list, [&table], |row| row.get(0)).unwrap();
            let sql = format!("SELECT {columns} FROM \"{}\"", table.replace('"', "\"\""));
            lines.extend(rows(&connection, &sql).into_iter().map(|row| format!("{table}: {row}")));
        }
        lines.sort();
        lines
    }

    #[track_caller]
    pub fn assert_alike(&self) {
        let first = self.contents(self.nodes[0]);
        for node in &self.nodes[1..] {
            let own = self.contents(node);
            let only = |left: &[String], right: &[String]| -> Vec<_> {
                left.iter().filter(|line| right.binary_search(line).is_err()).take(5).cloned().collect()
            };
            assert!(own == first, "{node} has {:#?} and lacks {:#?}", only(&own, &first), only(&first, &own));
            assert_eq!(self.query(node, "PRAGMA integrity_check"), "'ok'");
        }
    }
}

impl Drop for Net {
    fn drop(&mut self) {
        for node in &self.nodes {
            if std::thread::panicking() {
                println!("the log of {node}:\n{:.6000}", self.log(node));
            }
            self.scratch.run(&Self::line(node, "nbctrl STOP SQL || true; jlogsql stop"));
        }
    }
}
