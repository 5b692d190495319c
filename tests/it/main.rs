//! Tests of the real binaries, each in a scratch folder of its own.

mod admin;
mod archive;
mod backup;
mod capture;
mod failover;
mod faults;
mod groups;
mod harness;
mod journal;
mod ledger;
mod manual;
mod monitor;
mod network;
mod oracle;
mod records;
mod recovery;
mod remote;
mod runbooks;
mod selection;
mod serial;
mod shadow;
mod socket;
mod sql;
mod standby;
mod streams;
mod torture;
