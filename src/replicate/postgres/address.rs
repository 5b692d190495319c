//! A `postgres://` URL, and the connection that it leads to.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use postgres::config::{Host, SslMode};
use postgres::error::SqlState;
use postgres::{Client, Config};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::base::text::parse_keyword;
use crate::base::{Error, ErrorKind, Result, error, fail};
use crate::store::{tls, variable};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A server that vanishes without closing the connection is noticed after about this long.
const SILENCE_MAX: Duration = Duration::from_secs(30);
/// Each `sslmode`, and whether it checks the server's certificate.
const MODES: &[(&str, (SslMode, bool))] = &[
    ("disable", (SslMode::Disable, false)),
    ("prefer", (SslMode::Prefer, false)),
    ("require", (SslMode::Require, false)),
    ("verify-ca", (SslMode::Require, true)),
    ("verify-full", (SslMode::Require, true)),
];

#[derive(Clone)]
pub(crate) struct Address {
    config: Config,
    /// `None` is the first schema of the search path.
    pub(super) schema: Option<String>,
    verifies: bool,
    authorities: Option<PathBuf>,
}

impl Address {
    /// No error shows any of the URL, since a mistyped one may have its password anywhere.
    pub(crate) fn parse(url: &str) -> Result<Self> {
        if !["postgres://", "postgresql://"].iter().any(|scheme| url.starts_with(scheme)) {
            fail!(Usage, "a database URL is written like postgres://USER@HOST:PORT/DATABASE");
        }
        let (place, query) = url.split_once('?').unwrap_or((url, ""));
        let mut parameters: Vec<_> = query.split('&').filter(|parameter| !parameter.is_empty()).collect();
        let mut take = |name: &str| {
            let values = parameters.extract_if(.., |parameter| parameter.starts_with(name));
            values.last().map(|parameter| percent_decode_str(&parameter[name.len()..]).decode_utf8_lossy().into_owned())
        };
        let (schema, authorities) = (take("schema="), take("sslrootcert=").or_else(|| variable("PGSSLROOTCERT")));
        let mode = take("sslmode=").or_else(|| variable("PGSSLMODE")).unwrap_or_else(|| "prefer".into());
        let (mode, verifies) = parse_keyword(&mode, MODES).map_err(|error| error.within("sslmode"))?;
        let mut config: Config = format!("{place}?{}", parameters.join("&")).parse().map_err(|_| {
            error!(Usage, "the URL is malformed, or has an unknown parameter; write @ / ? and % in a password as %40 %2F %3F and %25")
        })?;
        let has_stray_sign =
            config.get_hosts().iter().any(|host| matches!(host, Host::Tcp(name) if name.contains('@')));
        if has_stray_sign || config.get_dbname().is_some_and(|name| name.contains('@')) {
            fail!(Usage, "the URL has a stray @; write @ and / in a password as %40 and %2F");
        }
        if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
            fail!(Usage, "the URL names no host; for a socket's folder, add ?host=/var/run/postgresql");
        }
        if let (None, Some(user)) = (config.get_user(), variable("PGUSER")) {
            config.user(&user);
        }
        if let (None, Some(password)) = (config.get_password(), variable("PGPASSWORD")) {
            config.password(password);
        }
        let name = config.get_application_name().unwrap_or("rollforward").to_owned();
        let timeout = config.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT);
        let silence = config.get_tcp_user_timeout().copied().unwrap_or(SILENCE_MAX);
        let idle = config.get_keepalives_idle().min(SILENCE_MAX / 2);
        config
            .ssl_mode(mode)
            .application_name(&name)
            .connect_timeout(timeout)
            .tcp_user_timeout(silence)
            .keepalives_idle(idle);
        let verifies = verifies || authorities.is_some();
        Ok(Self {
            config,
            schema,
            verifies,
            authorities: authorities.filter(|name| name != "system").map(PathBuf::from),
        })
    }

    /// For messages. It holds no secret.
    pub(crate) fn name(&self) -> String {
        let host = match self.config.get_hosts().first() {
            Some(Host::Tcp(name)) => name.clone(),
            Some(Host::Unix(folder)) => folder.display().to_string(),
            None => self.config.get_hostaddrs().iter().map(ToString::to_string).take(1).collect(),
        };
        let port = self.config.get_ports().first().unwrap_or(&5432);
        format!("postgres://{host}:{port}/{}", self.config.get_dbname().unwrap_or_default())
    }

    pub(super) fn connect(&self) -> Result<Client> {
        let builder = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions();
        let builder = builder.map_err(|cause| error!(Failed from cause, "cannot set up TLS: {cause}"))?;
        let builder = if self.verifies {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(tls::authorities(self.authorities.as_deref())?);
            builder.with_root_certificates(roots)
        } else {
            let verifier = AnyCertificate(builder.crypto_provider().signature_verification_algorithms);
            builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier))
        };
        Ok(self.config.connect(MakeRustlsConnect::new(builder.with_no_client_auth()))?)
    }
}

impl From<postgres::Error> for Error {
    fn from(cause: postgres::Error) -> Self {
        let source = std::error::Error::source(&cause);
        let Some(answer) = cause.as_db_error() else {
            let system = source.and_then(|source| source.downcast_ref::<std::io::Error>());
            let is_away =
                cause.is_closed() || system.is_some_and(|cause| cause.kind() != std::io::ErrorKind::InvalidData);
            let message = source.map_or_else(|| cause.to_string(), |source| format!("{cause}: {source}"));
            return Self::new(if is_away { ErrorKind::Timeout } else { ErrorKind::Failed }, message).caused_by(cause);
        };
        let kind = match answer.code() {
            &SqlState::LOCK_NOT_AVAILABLE | &SqlState::T_R_DEADLOCK_DETECTED => ErrorKind::Deadlock,
            &SqlState::ADMIN_SHUTDOWN
            | &SqlState::CRASH_SHUTDOWN
            | &SqlState::CANNOT_CONNECT_NOW
            | &SqlState::IDLE_SESSION_TIMEOUT
            | &SqlState::TOO_MANY_CONNECTIONS => ErrorKind::Timeout,
            code if code.code().starts_with("08") => ErrorKind::Timeout,
            &SqlState::UNIQUE_VIOLATION => ErrorKind::Fork,
            _ => ErrorKind::Failed,
        };
        let detail = answer.detail().map(|detail| format!(" ({})", detail.trim_end_matches('.')));
        Self::new(kind, format!("{}{}", answer.message(), detail.unwrap_or_default())).caused_by(cause)
    }
}

/// What `sslmode=prefer` and `require` mean in PostgreSQL: encryption, to whichever server answers.
#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
