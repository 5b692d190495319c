//! Whom a TLS client trusts.

use std::path::Path;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::base::{Result, error, fail};

/// The certificates in a PEM file, or else the system's.
pub(crate) fn authorities(file: Option<&Path>) -> Result<Vec<CertificateDer<'static>>> {
    let Some(path) = file else { return Ok(rustls_native_certs::load_native_certs().certs) };
    let found: Vec<_> = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .map_err(|cause| error!(Usage, "cannot read the certificates in {}: {cause}", path.display()))?;
    if found.is_empty() {
        fail!(Usage, "{} holds no certificate in PEM form", path.display());
    }
    Ok(found)
}
