//! The commands of SQL shadowing.
