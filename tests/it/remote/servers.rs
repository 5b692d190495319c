//! What the tests that need a server share. Each starts its own, on loopback, in a scratch folder.

use std::net::TcpStream;
use std::path::PathBuf;

use crate::harness::{Running, Scratch, skipped, wait_until};

/// Finds a server's program. Without it the test is skipped.
pub fn program(name: &str) -> Option<PathBuf> {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let mut folders: Vec<_> = std::env::split_paths(&std::env::var_os("PATH").unwrap()).collect();
    folders.extend(versions.map(|version| version.path().join("bin")).chain(["/usr/sbin".into()]));
    let found = folders.iter().find_map(|folder| folder.join(name).canonicalize().ok());
    if found.is_none() {
        skipped(&format!("all of it, since {name} is not installed; scripts/test installs it"));
    }
    found
}

impl Scratch {
    /// Starts a server, and waits until it listens.
    pub fn serve(&self, port: u16, line: &str) -> Running {
        let mut server = self.start(line);
        wait_until(&format!("`{line}` listens"), || {
            assert!(!server.has_ended(), "the server has ended");
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        server
    }

    /// Makes `ca.pem`, and `tls.pem` with `tls.key` for 127.0.0.1. `other.pem` is an authority that signed nothing.
    pub fn certificates(&self) {
        let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
        self.ok(&format!(
            "for name in ca other; do {new} -subj /CN=$name -keyout $name.key -out $name.pem; done
            {new} -subj /CN=server -keyout tls.key -out tls.pem -CA ca.pem -CAkey ca.key \
                -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        ));
    }
}
