//! A pool's credentials: a certificate authority of its own, and one key for each role.
//!
//! The authority's key is thrown away once it has signed both, so there is no third secret to keep.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use tokio_rustls::rustls::time_provider::TimeProvider;
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore, ServerConfig};

const MAX_FILE_BYTES: u64 = 64 << 10;
const HTTP2: &[u8] = b"h2";
/// Every release has made certificates that are valid between the starts of these years.
const FIRST_YEAR: i32 = 1975;
const LAST_YEAR: i32 = 4096;
/// The start of 2000, which lies between them.
const WHILE_VALID: Duration = Duration::from_secs(946_684_800);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// May read, write and delete.
    Mount,
    /// May serve a node, and fetch the repair messages that it is given tickets for.
    Server,
}

impl Role {
    const ALL: [Self; 2] = [Self::Mount, Self::Server];

    pub fn file_name(self) -> &'static str {
        match self {
            Self::Mount => "mount.pem",
            Self::Server => "server.pem",
        }
    }

    /// Certificates name a role, not a host, so that a node can move without new ones.
    fn subject(self) -> &'static str {
        match self {
            Self::Mount => "mount.mendfs.invalid",
            Self::Server => "server.mendfs.invalid",
        }
    }

    pub(super) fn tls_name(self) -> ServerName<'static> {
        ServerName::try_from(self.subject()).expect("a role's subject is a valid name")
    }

    /// The role that `certificate` names. Whether it is genuine is for TLS to check.
    pub(super) fn of(certificate: &CertificateDer<'_>) -> Option<Self> {
        let parsed = ParsedCertificate::try_from(certificate).ok()?;
        Self::ALL
            .into_iter()
            .find(|role| rustls::client::verify_server_name(&parsed, &role.tls_name()).is_ok())
    }
}

/// One role's key, ready for either end of a connection.
pub(crate) struct Credentials {
    pub(super) client: Arc<ClientConfig>,
    pub(super) server: Arc<ServerConfig>,
}

impl Credentials {
    /// Writes a file for each role into `directory`. Replaces nothing.
    pub fn create(directory: &Path) -> io::Result<()> {
        let paths = Role::ALL.map(|role| directory.join(role.file_name()));
        if let Some(path) = paths.iter().find(|path| fs::symlink_metadata(path).is_ok()) {
            return Err(io::Error::other(format!(
                "{} exists, and a pool may depend on it; choose another directory",
                path.display()
            )));
        }
        let texts =
            issue().map_err(|error| io::Error::other(format!("cannot make keys: {error}")))?;
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(directory)
            .map_err(failed_to("create", directory))?;
        for (path, text) in paths.iter().zip(texts) {
            let write = || {
                let mut file = File::options()
                    .write(true)
                    .create_new(true)
                    .mode(0o600)
                    .open(path)?;
                file.write_all(text.as_bytes())?;
                file.sync_all()
            };
            write().map_err(failed_to("write", path))?;
        }
        File::open(directory)?.sync_all()
    }

    pub fn load(path: &Path, role: Role) -> io::Result<Self> {
        let shown = path.display();
        let wanted = role.file_name();
        let mut text = Vec::new();
        if let Err(error) =
            File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut text))
        {
            return Err(io::Error::other(format!(
                "cannot read the credentials {shown}: {error}; name the {wanted} that `mendfs credentials` made"
            )));
        }
        match Self::parse(&text) {
            Some((found, credentials)) if found == role => Ok(credentials),
            Some((found, _)) => Err(io::Error::other(format!(
                "{shown} is a pool's {}; use its {wanted} here",
                found.file_name()
            ))),
            None => Err(io::Error::other(format!(
                "{shown} does not hold credentials; name the {wanted} that `mendfs credentials` made"
            ))),
        }
    }

    pub(super) fn parse(text: &[u8]) -> Option<(Role, Self)> {
        let mut certificates = CertificateDer::pem_slice_iter(text);
        let own = certificates.next()?.ok()?;
        let authority = certificates.next()?.ok()?;
        let role = Role::of(&own)?;
        let key = PrivateKeyDer::from_pem_slice(text).ok()?;
        let mut roots = RootCertStore::empty();
        roots.add(authority).ok()?;
        let roots = Arc::new(roots);
        let provider = Arc::new(provider());
        let versions = [&rustls::version::TLS13];

        let mut client =
            ClientConfig::builder_with_details(provider.clone(), Arc::new(StoppedClock))
                .with_protocol_versions(&versions)
                .ok()?
                .with_root_certificates(roots.clone())
                .with_client_auth_cert(vec![own.clone()], key.clone_key())
                .ok()?;
        let verifier = WebPkiClientVerifier::builder_with_provider(roots, provider.clone())
            .build()
            .ok()?;
        let mut server = ServerConfig::builder_with_details(provider, Arc::new(StoppedClock))
            .with_protocol_versions(&versions)
            .ok()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(vec![own], key)
            .ok()?;
        client.alpn_protocols = vec![HTTP2.into()];
        server.alpn_protocols = vec![HTTP2.into()];
        // All servers share one name, so a ticket would mostly be offered to the wrong one.
        server.send_tls13_tickets = 0;
        Some((
            role,
            Self {
                client: Arc::new(client),
                server: Arc::new(server),
            },
        ))
    }
}

/// Certificates are not meant to expire, so the real time could only make good ones fail.
#[derive(Debug)]
struct StoppedClock;

impl TimeProvider for StoppedClock {
    fn current_time(&self) -> Option<UnixTime> {
        Some(UnixTime::since_unix_epoch(WHILE_VALID))
    }
}

/// With the fastest cipher first: every stored byte passes through it.
#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but is far quicker to build than aws-lc"
)]
fn provider() -> CryptoProvider {
    use ring::cipher_suite::{TLS13_AES_128_GCM_SHA256, TLS13_CHACHA20_POLY1305_SHA256};
    CryptoProvider {
        cipher_suites: vec![TLS13_AES_128_GCM_SHA256, TLS13_CHACHA20_POLY1305_SHA256],
        ..ring::default_provider()
    }
}

/// For each of [`Role::ALL`]: its certificate, the authority's, and its key.
pub(super) fn issue() -> io::Result<[String; 2]> {
    let name = format!("mendfs pool {:032x}", super::random()?);
    let sign_both = || {
        let mut params = certificate_for(&[])?;
        let key = KeyPair::generate()?;
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let authority = params.self_signed(&key)?.pem();
        let issuer = Issuer::new(params, key);

        let sign = |role: Role| {
            let mut params = certificate_for(&[role.subject().to_owned()])?;
            let key = KeyPair::generate()?;
            params
                .distinguished_name
                .push(DnType::CommonName, role.subject());
            params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
            if role == Role::Server {
                params
                    .extended_key_usages
                    .push(ExtendedKeyUsagePurpose::ServerAuth);
            }
            let certificate = params.signed_by(&key, &issuer)?.pem();
            Ok::<_, rcgen::Error>(certificate + &authority + &key.serialize_pem())
        };
        Ok::<_, rcgen::Error>([sign(Role::Mount)?, sign(Role::Server)?])
    };
    sign_both().map_err(io::Error::other)
}

fn certificate_for(names: &[String]) -> Result<CertificateParams, rcgen::Error> {
    let mut params = CertificateParams::new(names)?;
    params.not_before = rcgen::date_time_ymd(FIRST_YEAR, 1, 1);
    params.not_after = rcgen::date_time_ymd(LAST_YEAR, 1, 1);
    Ok(params)
}

/// For `map_err`: says what was being done to which path.
fn failed_to<'a>(doing: &'a str, path: &'a Path) -> impl Fn(io::Error) -> io::Error + 'a {
    move |error| io::Error::other(format!("cannot {doing} {}: {error}", path.display()))
}
