//! An HTTP proxy on loopback that lets down every other request, in one way after another.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use crate::network::serve_on_loopback;

const BUSY: &[u8] = b"HTTP/1.1 503 Slow Down\r\nContent-Length: 0\r\nConnection: close\r\n\r\n";

#[derive(Default)]
pub struct Proxy {
    requests: AtomicUsize,
    /// Every request gets 503.
    pub is_down: AtomicBool,
}

impl Proxy {
    /// Gives its port too.
    pub fn start(server_port: u16) -> (Arc<Self>, u16) {
        let proxy = Arc::<Self>::default();
        let shared = proxy.clone();
        let port = serve_on_loopback(move |client| {
            let proxy = shared.clone();
            std::thread::spawn(move || proxy.serve(client, server_port));
        });
        (proxy, port)
    }

    fn serve(&self, mut client: TcpStream, server_port: u16) -> io::Result<()> {
        let (mut input, mut head) = (BufReader::new(&client), String::new());
        while !head.ends_with("\r\n\r\n") && input.read_line(&mut head)? > 0 {}
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok()).unwrap_or(0);
        let mut body = vec![0; length];
        input.read_exact(&mut body)?;
        let forward = || {
            let (mut server, mut answer) = (TcpStream::connect(("127.0.0.1", server_port))?, Vec::new());
            server.write_all(&[head.replacen("\r\n", "\r\nconnection: close\r\n", 1).as_bytes(), &body].concat())?;
            server.read_to_end(&mut answer).map(|_| answer)
        };
        match self.requests.fetch_add(1, SeqCst) % 7 {
            _ if self.is_down.load(SeqCst) => client.write_all(BUSY),
            0 => client.write_all(BUSY),
            // The work is done, and the answer is lost or cut off.
            1 => forward().map(drop),
            3 => forward().and_then(|answer| client.write_all(&answer[..answer.len() * 2 / 3])),
            5 => Ok(()),
            _ => client.write_all(&forward()?),
        }
    }
}
