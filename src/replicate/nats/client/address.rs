//! Which stream on which servers, and how to be let in.

use std::path::PathBuf;
use std::time::Duration;

use async_nats::{Client, ConnectErrorKind, ConnectOptions, ServerAddr};
use percent_encoding::percent_decode_str;

use crate::base::{IoContext, Result, error, fail};
use crate::store::variable;

/// A server that misses two of these in a row is given up for another.
const PING_INTERVAL: Duration = Duration::from_secs(5);
const NAME_MAX_BYTES: usize = 255;

#[derive(Clone)]
pub(crate) struct Address {
    servers: Vec<ServerAddr>,
    pub(super) stream: String,
    /// A `.creds` file, with a token and its signing key.
    pub(crate) credentials: Option<PathBuf>,
    pub(crate) authorities: Option<PathBuf>,
    /// This client's certificate and its key.
    pub(crate) identity: Option<(PathBuf, PathBuf)>,
}

impl Address {
    /// `urls` are divided by commas.
    pub(crate) fn new(urls: &str, stream: String) -> Result<Self> {
        let is_sound = |server: &ServerAddr| matches!(server.scheme(), "nats" | "tls");
        let servers = urls.split(',').map(|url| url.trim().parse().ok().filter(is_sound)).collect::<Option<_>>();
        let Some(servers) = servers else {
            fail!(
                Usage,
                "url= is not a list like nats://host:4222,tls://other:4222; write , @ and / in a password as %2C, %40 and %2F"
            )
        };
        if stream.len() > NAME_MAX_BYTES
            || stream.contains(|sign: char| !sign.is_ascii_graphic() || ".*>/\\".contains(sign))
        {
            fail!(Usage, "'{stream}' cannot name a stream; use letters, digits, - and _");
        }
        Ok(Self { servers, stream, credentials: None, authorities: None, identity: None })
    }

    /// For messages. It holds no secret.
    pub(crate) fn name(&self) -> String {
        let servers: Vec<_> =
            self.servers.iter().map(|server| format!("{}:{}", server.host(), server.port())).collect();
        format!("stream {} at {}", self.stream, servers.join(","))
    }

    async fn options(&self) -> Result<ConnectOptions> {
        let mut options = ConnectOptions::new().name("rollforward").ping_interval(PING_INTERVAL);
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let login =
            self.servers.iter().find_map(|server| Some((decode(server.username()?), server.password().map(decode))));
        let (user, password) = login.map_or((variable("NATS_USER"), None), |(user, password)| (Some(user), password));
        options = match (user, password.or_else(|| variable("NATS_PASSWORD"))) {
            (Some(user), Some(password)) => options.user_and_password(user, password),
            (Some(token), None) => options.token(token),
            (None, _) => options,
        };
        if let Some(path) = &self.credentials {
            options = options.credentials_file(path).await.cannot("use the credentials in", path)?;
        }
        if let Some(path) = &self.authorities {
            options = options.add_root_certificates(path.clone()).require_tls(true);
        }
        if let Some((certificate, key)) = &self.identity {
            options = options.add_client_certificate(certificate.clone(), key.clone()).require_tls(true);
        }
        Ok(options)
    }

    /// Once connected, the client finds another server of the cluster by itself.
    pub(super) async fn connect(&self) -> Result<Client> {
        for path in
            self.authorities.iter().chain(self.identity.iter().flat_map(|(certificate, key)| [certificate, key]))
        {
            std::fs::File::open(path).cannot("open", path)?;
        }
        self.options().await?.connect(&self.servers).await.map_err(|cause| {
            let system = std::error::Error::source(&cause).and_then(|source| source.downcast_ref::<std::io::Error>());
            match cause.kind() {
                ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
                    error!(Failed, "the server refuses the login; check the user, the password or credentials=")
                }
                kind if kind == ConnectErrorKind::Tls
                    || system.is_some_and(|cause| cause.kind() == std::io::ErrorKind::InvalidData) =>
                {
                    error!(Failed from cause, "TLS fails: {cause}; cafile= names the authorities to trust")
                }
                ConnectErrorKind::ServerParse | ConnectErrorKind::Configuration => error!(Usage from cause, "{cause}"),
                _ => error!(Timeout from cause, "cannot connect: {cause}"),
            }
        })
    }
}
