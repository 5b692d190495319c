//! The nodes of the network, as `nbctrl` configures them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Setting;
use super::directory::Direction;
use crate::base::stored::Document;
use crate::base::text::parse_keyword;
use crate::base::{Result, error, fail};

const DEFAULT_PORT: u16 = 4101;
const NAME_MAX_BYTES: usize = 32;
pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const TIMEOUT_MIN: Duration = Duration::from_secs(3);

/// Which of a node's processes `START SQL` starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Access {
    #[serde(rename = "A")]
    All,
    #[serde(rename = "I")]
    Inbound,
    #[serde(rename = "O")]
    Outbound,
    #[serde(rename = "S")]
    Stopped,
}

impl Access {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        use Access::{All, Inbound, Outbound, Stopped};
        parse_keyword(text, &[("A", All), ("I", Inbound), ("O", Outbound), ("S", Stopped), ("W", Stopped)])
    }

    pub(crate) fn letter(self) -> &'static str {
        ["A", "I", "O", "S"][self as usize]
    }

    pub(crate) fn starts(self, direction: Direction) -> bool {
        matches!((self, direction), (Self::All, _) | (Self::Inbound, Direction::In) | (Self::Outbound, Direction::Out))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Node {
    pub(crate) number: u16,
    /// In upper case.
    pub(crate) name: String,
    /// `host:port`.
    pub(crate) address: String,
    pub(crate) access: Access,
    /// A connection that is silent for this long is given up.
    pub(crate) timeout_ms: u64,
}

pub(crate) fn parse_number(text: &str) -> Result<u16> {
    let number = text.parse().ok().filter(|number| *number > 0);
    number.ok_or_else(|| error!(Usage, "'{text}' is not a node number from 1 to 65535"))
}

impl Node {
    pub(crate) fn new(number: u16, name: &str, address: &str, access: Access, timeout: Duration) -> Result<Self> {
        let is_plain = |character: char| character.is_ascii_alphanumeric() || "_-".contains(character);
        if name.len() > NAME_MAX_BYTES || !name.starts_with(char::is_alphabetic) || !name.chars().all(is_plain) {
            fail!(Usage, "'{name}' is not a system name: a letter, and up to 31 more letters, digits, _ or -");
        }
        let (host, port) = match address.rsplit_once(':').filter(|_| !address.ends_with(']')) {
            Some((host, port)) => (host, port.parse().unwrap_or(0)),
            None => (address, DEFAULT_PORT),
        };
        let is_host = host.starts_with('[') || host.chars().all(|character| is_plain(character) || character == '.');
        if host.is_empty() || !is_host || port == 0 {
            fail!(Usage, "'{address}' is not an address such as sysb.example.com:4101 or [::1]:4101");
        }
        if timeout < TIMEOUT_MIN {
            fail!(Usage, "a node's connection timeout is at least {} seconds", TIMEOUT_MIN.as_secs());
        }
        let (name, address) = (name.to_ascii_uppercase(), format!("{host}:{port}"));
        Ok(Self { number, name, address, access, timeout_ms: timeout.as_millis() as u64 })
    }

    /// A channel gives up after ten of these.
    pub(super) fn heartbeat(&self) -> Duration {
        Duration::from_millis(self.timeout_ms / 10)
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Network {
    pub(crate) is_sql_enabled: bool,
    pub(crate) local: Option<u16>,
    pub(crate) nodes: Vec<Node>,
}

impl Document for Network {
    const KIND: &str = "nodes";
}

impl Setting for Network {}

impl Network {
    /// The node with this name or number.
    pub(crate) fn node(&self, name: &str) -> Result<&Node> {
        let is_meant = |node: &&Node| node.name.eq_ignore_ascii_case(name) || name.parse() == Ok(node.number);
        let unknown = || error!(Usage, "there is no node {name}; add it with 'nbctrl node add NUMBER NAME HOST:PORT'");
        self.nodes.iter().find(is_meant).ok_or_else(unknown)
    }

    pub(crate) fn local_node(&self) -> Result<&Node> {
        let step = "add it with 'nbctrl node add NUMBER NAME HOST:PORT --local'";
        let found = self.nodes.iter().find(|node| Some(node.number) == self.local);
        found.ok_or_else(|| error!(NotReady, "the local node is not configured; {step}"))
    }

    /// Adding the same node again changes nothing.
    pub(crate) fn add(&mut self, new: Node) -> Result<()> {
        let is_like = |old: &&Node| old.number == new.number || old.name == new.name || old.address == new.address;
        match self.nodes.iter().find(is_like) {
            Some(old) if *old == new => {}
            Some(Node { number, name, address, .. }) => {
                fail!(Usage, "node {number} is {name} at {address} already; use 'nbctrl node modify' to change it")
            }
            None => self.nodes.insert(self.nodes.partition_point(|old| old.number < new.number), new),
        }
        Ok(())
    }
}
