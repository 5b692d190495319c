//! A link that can be cut and stalled, listeners on ports that the system picks, and a real sshd.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::harness::{Running, Scratch};

const TAPPED_MAX_BYTES: usize = 1 << 20;
/// A cut reaches this many of the latest sockets. Keeping them all would use up the descriptors.
const SOCKETS_MAX: usize = 40;

#[derive(Default)]
pub struct LinkState {
    pub far_port: AtomicU16,
    pub is_stalled: AtomicBool,
    is_down: AtomicBool,
    connections: Mutex<Vec<TcpStream>>,
    /// How much has passed, in either direction, and the start of it.
    pub bytes: AtomicU64,
    pub tapped: Mutex<Vec<u8>>,
}

/// A relay on loopback. Its port stays the same while the far end comes and goes.
pub struct Link {
    pub port: u16,
    pub state: Arc<LinkState>,
}

/// A port for a server that is started later, or more than once. A connection that is never closed keeps the system
/// from giving it to anyone else. A listener can still have it, since all of them set `SO_REUSEADDR`.
pub fn free_port() -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let _caller = TcpStream::connect(address).unwrap();
    std::mem::forget(listener.accept().unwrap());
    // A child that another test is starting may have a copy of the descriptor. This ends the listening for that too.
    TcpStream::from(OwnedFd::from(listener)).shutdown(Shutdown::Read).unwrap();
    address.port()
}

/// Gives each connection to `serve`, for as long as the tests run.
pub fn serve_on_loopback(serve: impl Fn(TcpStream) + Send + 'static) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || listener.incoming().flatten().for_each(serve));
    port
}

fn pass(mut from: TcpStream, mut to: TcpStream, state: &LinkState) {
    let mut buffer = vec![0; 64 << 10];
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        while state.is_stalled.load(SeqCst) {
            std::thread::sleep(Duration::from_millis(5));
        }
        if state.bytes.fetch_add(count as u64, SeqCst) < TAPPED_MAX_BYTES as u64 {
            state.tapped.lock().unwrap().extend(&buffer[..count]);
        }
        if to.write_all(&buffer[..count]).is_err() {
            break;
        }
    }
    drop(to.shutdown(Shutdown::Write));
}

impl Link {
    pub fn to(far_port: u16) -> Self {
        let state = Arc::new(LinkState { far_port: far_port.into(), ..LinkState::default() });
        let shared = state.clone();
        let port = serve_on_loopback(move |near| {
            let Some(Ok(far)) = Some(shared.far_port.load(SeqCst))
                .filter(|port| *port > 0 && !shared.is_down.load(SeqCst))
                .map(|port| TcpStream::connect(("127.0.0.1", port)))
            else {
                return;
            };
            let mut connections = shared.connections.lock().unwrap();
            for (from, to) in [(&near, &far), (&far, &near)] {
                from.set_nodelay(true).ok();
                let (from, to, state) = (from.try_clone().unwrap(), to.try_clone().unwrap(), shared.clone());
                std::thread::spawn(move || pass(from, to, &state));
            }
            connections.extend([near, far]);
            let excess = connections.len().saturating_sub(SOCKETS_MAX);
            connections.drain(..excess);
        });
        Self { port, state }
    }

    /// A link that is down is cut, and takes no new connections.
    pub fn set_down(&self, is_down: bool) {
        self.state.is_down.store(is_down, SeqCst);
        if is_down {
            self.cut();
        }
    }

    pub fn cut(&self) {
        self.state
            .connections
            .lock()
            .unwrap()
            .drain(..)
            .for_each(|connection| drop(connection.shutdown(Shutdown::Both)));
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.state.far_port.store(0, SeqCst);
        self.state.is_stalled.store(false, SeqCst);
        self.cut();
    }
}

impl Running {
    /// The port on which it says that it listens.
    pub fn port(&self) -> u16 {
        self.wait_for("listening on ");
        let said = self.stderr();
        said.split("listening on ").nth(1).unwrap().lines().next().unwrap().rsplit(':').next().unwrap().parse().unwrap()
    }
}

impl Scratch {
    /// Gives another home this site's key.
    pub fn share_key(&self, home: &str) {
        self.ok(&format!("mkdir -p {home}/config; cp home/config/site.key {home}/config"));
    }

    /// Starts a receiver in `home` that goes on until it is stopped. `rest` ends the input spec.
    pub fn listen(&self, home: &str, rest: &str) -> Running {
        self.start(&format!(
            "JBCRELEASEDIR=$PWD/{home} exec jlogdup input set=socket hostname=127.0.0.1 port=0 terminate=wait {rest}"
        ))
    }

    /// Starts a sender in `home` that goes on until it is stopped.
    pub fn send(&self, home: &str, port: u16) -> Running {
        let output = format!("set=socket hostname=127.0.0.1 port={port}");
        self.start(&format!(
            "JBCRELEASEDIR=$PWD/{home} exec jlogdup input set=current terminate=wait retry=200ms output {output}"
        ))
    }

    /// Writes `ssh.conf`, whose host `standby` is an sshd on loopback with the home `standby`. False without sshd.
    pub fn sshd(&self) -> bool {
        let is_root = rustix::process::geteuid().is_root();
        if !std::path::Path::new("/usr/sbin/sshd").exists()
            || (is_root && std::fs::create_dir_all("/run/sshd").is_err())
        {
            crate::harness::skipped("ssh, since there is no sshd");
            return false;
        }
        let (root, binaries) = (self.root.display(), crate::harness::binaries().display());
        self.ok("for key in host user; do ssh-keygen -q -t ed25519 -N '' -f ssh.$key; done");
        self.write("sshd.conf", format!(
            "HostKey {root}/ssh.host\nAuthorizedKeysFile {root}/ssh.user.pub\nStrictModes no\nUsePAM yes\nPasswordAuthentication no\n\
             ForceCommand cd {root} && PATH={binaries}:$PATH JBCRELEASEDIR={root}/standby sh -c \"$SSH_ORIGINAL_COMMAND\"\n"
        ));
        let settings = self.path("sshd.conf");
        let port = serve_on_loopback(move |connection| {
            let (input, output) = (OwnedFd::from(connection.try_clone().unwrap()), OwnedFd::from(connection));
            let mut server = std::process::Command::new("/usr/sbin/sshd")
                .args(["-i", "-q", "-f"])
                .arg(&settings)
                .stdin(input)
                .stdout(output)
                .spawn()
                .unwrap();
            std::thread::spawn(move || server.wait());
        });
        self.write("ssh.known", format!("[127.0.0.1]:{port} {}", self.text("ssh.host.pub")));
        self.write("ssh.conf", format!("Host *\nHostName 127.0.0.1\nPort {port}\nIdentityFile {root}/ssh.user\nUserKnownHostsFile {root}/ssh.known\nBatchMode yes\n"));
        true
    }
}
