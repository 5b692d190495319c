//! Other systems that hold transactions.

use std::sync::Arc;

use crate::error::{Result, fail};
use crate::journal::shelf::Shelf;

pub(crate) fn shelf(url: &str) -> Result<Arc<dyn Shelf>> {
    fail!(Usage, "{url} is not a folder")
}
