//! Tests of the real binaries, each in a scratch folder of its own.

mod backup;
mod capture;
mod faults;
mod groups;
mod harness;
mod journal;
mod ledger;
mod manual;
mod oracle;
mod records;
mod recovery;
mod remote;
mod shadow;
mod sql;
mod standby;
mod streams;
