//! A PostgreSQL server of the test's own, and comparing its tables with SQLite's.

use std::path::PathBuf;

use postgres::{Client, NoTls, SimpleQueryMessage};
use rusqlite::types::ValueRef;
use rustix::process::Signal;

use crate::harness::{Running, Scratch, wait_until};
use crate::network::free_port;
use crate::remote::servers::program;
use crate::sql::connect;

pub const PASSWORD: &str = "s3cr@t/pw";

pub struct Server {
    process: Option<Running>,
    /// The server's own folder, which belongs to the user that it runs as.
    pub folder: Scratch,
    program: PathBuf,
    port: u16,
}

/// PostgreSQL refuses to run as root.
fn as_user() -> &'static str {
    if rustix::process::geteuid().is_root() { "setpriv --reuid=65534 --regid=65534 --clear-groups" } else { "" }
}

fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

impl Server {
    pub fn start() -> Option<Self> {
        let (initdb, folder) = (program("initdb")?, Scratch::empty());
        folder.write("password", PASSWORD);
        folder.certificates();
        folder.ok(&format!(
            "[ $(id -u) != 0 ] || chown -R 65534 .
            {} '{}' -D data -U ann --pwfile password -A scram-sha-256 -E UTF8 --no-locale --no-sync",
            as_user(),
            initdb.display()
        ));
        let mut server = Self { process: None, folder, program: initdb.with_file_name("postgres"), port: free_port() };
        server.come_back();
        Some(server)
    }

    pub fn come_back(&mut self) {
        let (user, program, port) = (as_user(), self.program.display(), self.port);
        let tls = "-c ssl=on -c ssl_cert_file=../tls.pem -c ssl_key_file=../tls.key";
        let line = format!("exec {user} '{program}' -D data -h 127.0.0.1 -p {port} -k '' -c fsync=off {tls}");
        self.process = Some(self.folder.serve(port, &line));
        wait_until("PostgreSQL is ready", || Client::connect(&self.url(), NoTls).is_ok());
    }

    /// An immediate shutdown, after which the server must recover from its log.
    pub fn crash(&mut self) {
        if let Some(process) = self.process.take() {
            process.signal(Signal::QUIT);
            process.wait();
        }
    }

    pub fn url(&self) -> String {
        format!("postgres://ann:s3cr%40t%2Fpw@127.0.0.1:{}/postgres", self.port)
    }

    pub fn output(&self) -> String {
        format!("output set=database url={}", self.url())
    }

    fn rows(&self, sql: &str) -> Result<Vec<Vec<Option<String>>>, postgres::Error> {
        let row = |message| match message {
            SimpleQueryMessage::Row(row) => Some((0..row.len()).map(|at| row.get(at).map(str::to_owned)).collect()),
            _ => None,
        };
        Ok(Client::connect(&self.url(), NoTls)?.simple_query(sql)?.into_iter().filter_map(row).collect())
    }

    /// The rows as `psql -At` prints them.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        let line =
            |row: Vec<Option<String>>| row.into_iter().map(Option::unwrap_or_default).collect::<Vec<_>>().join("|");
        self.rows(sql).unwrap().into_iter().map(line).collect::<Vec<_>>().join("\n")
    }

    pub fn has_reached(&self, partition: u64, seq: u64) -> bool {
        let sql = format!("SELECT FROM _rollforward_position WHERE partition={partition} AND seq>={seq}");
        self.rows(&sql).is_ok_and(|rows| !rows.is_empty())
    }

    pub fn tables(&self) -> String {
        self.sql("SELECT string_agg(tablename, ',' ORDER BY tablename) FROM pg_tables WHERE schemaname='public' AND tablename !~ '^_roll'")
    }

    pub fn columns(&self, table: &str) -> String {
        let list = "string_agg(column_name || ' ' || udt_name, ',' ORDER BY ordinal_position)";
        self.sql(&format!("SELECT {list} FROM information_schema.columns WHERE table_name='{table}'"))
    }

    /// Each table of the first database must hold the rows of all the databases, each once.
    #[track_caller]
    pub fn assert_holds(&self, scratch: &Scratch, databases: &[&str]) {
        let connections: Vec<_> = databases.iter().map(|path| connect(&scratch.path(path))).collect();
        let names = |sql: &str| -> Vec<String> {
            connections[0].prepare(sql).unwrap().query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
        };
        let show = |value: ValueRef<'_>| match value {
            ValueRef::Null => None,
            ValueRef::Integer(number) => Some(number.to_string()),
            ValueRef::Real(number) => Some(number.to_string()),
            ValueRef::Text(bytes) => Some(String::from_utf8_lossy(bytes).into_owned()),
            ValueRef::Blob(bytes) => {
                Some(bytes.iter().fold("\\x".to_owned(), |text, byte| text + &format!("{byte:02x}")))
            }
        };
        let ordinary = "schema='main' AND type='table' AND name NOT LIKE 'sqlite%' AND name NOT LIKE '_rollforward%'";
        for table in names(&format!("SELECT name FROM pragma_table_list WHERE {ordinary}")) {
            let columns = names(&format!("SELECT name FROM pragma_table_info('{}')", table.replace('\'', "''")));
            let sql = format!(
                "SELECT {} FROM {}",
                columns.iter().map(|name| quote(name)).collect::<Vec<_>>().join(","),
                quote(&table)
            );
            let read = |row: &rusqlite::Row<'_>| {
                Ok((0..columns.len()).map(|at| show(row.get_ref_unwrap(at))).collect::<Vec<_>>())
            };
            let mut expected = Vec::new();
            for connection in &connections {
                expected.extend(connection.prepare(&sql).unwrap().query_map([], read).unwrap().map(Result::unwrap));
            }
            let mut found = self.rows(&sql).unwrap();
            expected.sort();
            found.sort();
            let difference = found.iter().zip(&expected).find(|(left, right)| left != right);
            assert!(found == expected, "{table} has {} rows for {}: {difference:?}", found.len(), expected.len());
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.crash();
    }
}
