//! SQL shadowing, between nodes that each have a home and reach each other through links that can be cut.

mod conflicts;
mod control;
mod exits;
mod faults;
pub mod net;
mod resync;
mod topologies;
