//! dbrecov and its utilities.
