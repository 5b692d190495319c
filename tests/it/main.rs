//! Tests of the real binaries, each in a scratch folder of its own.

mod capture;
mod harness;
mod journal;
mod manual;
mod oracle;
mod sql;
mod standby;
mod streams;
