//! What nodes say to each other over a channel. After an export's welcome comes an ordinary stream.

use serde::{Deserialize, Serialize};

use super::Setting;
use super::directory::Link;
use super::fingerprint::Fingerprint;
use super::network::{Network, Node};
use crate::base::{Error, Result};
use crate::change::{HistoryId, Position};
use crate::site::Site;
use crate::store::channel::{self, Receiver, Sender};

/// The first message of a connection.
#[derive(Serialize, Deserialize)]
pub(super) struct Greeting {
    /// The names and numbers of the two nodes, as the caller has them.
    pub(super) from: (String, u16),
    pub(super) to: (String, u16),
    /// The name of the caller's DBE, and the name that it expects on the other node if that is another.
    pub(super) name: String,
    pub(super) name_there: Option<String>,
    /// Without an offer, the caller wants to compare.
    pub(super) offer: Option<Offer>,
}

impl Greeting {
    /// Whether the caller's DBE is the other end of this entry.
    pub(super) fn pairs_with(&self, link: &Link) -> bool {
        let is_named = match (&link.remote_name, &self.name_there) {
            (None, Some(name)) => *name == link.dbe.name(),
            _ => link.name_there() == self.name,
        };
        link.node == self.from.0 && is_named
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Offer {
    /// How the exporting DBE is enrolled.
    pub(super) id: String,
    pub(super) home: u32,
    pub(super) history: HistoryId,
    pub(super) partitions: Vec<u32>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Welcome {
    /// The partitions that are wanted, and where the import stands in each. Without a position it starts where the
    /// exporting DBE had the fingerprint, or else where that was enrolled.
    pub(super) positions: Vec<(u32, Option<Position>)>,
    /// The target is empty, so the base that was journaled at enrolment is to be sent.
    pub(super) wants_base: bool,
    pub(super) fingerprint: Option<Fingerprint>,
}

/// What an import says.
#[derive(Serialize, Deserialize)]
pub(super) enum Reply {
    Welcome(Welcome),
    /// Everything up to here is on disk.
    Confirmed(Position),
}

/// Every answer is a `Result`, so that either side of the supervisor can refuse.
pub(super) type Answer<T> = Result<T, Error>;

/// Connects to a node's supervisor about a DBE.
pub(super) fn call(
    site: &Site,
    node: &Node,
    name: String,
    name_there: Option<String>,
    offer: Option<Offer>,
) -> Result<(Sender, Receiver)> {
    let network = Network::of(site)?;
    let [from, to] = [network.local_node()?, node].map(|node| (node.name.clone(), node.number));
    let (sender, receiver) = channel::connect(&node.address, &site.key(), node.heartbeat())?;
    sender.message(&Greeting { from, to, name, name_there, offer }).map(|()| (sender, receiver))
}
