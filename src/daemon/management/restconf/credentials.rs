//! Our certificate and key, and the authorities that vouch for users.

use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use mcastd_config::{FileName, NoCredentials, Restconf};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{RootCertStore, ServerConfig};
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;

const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("RESTCONF cannot find its files: {0}")]
    NoCredentials(#[from] NoCredentials),
    #[error("RESTCONF cannot read {0} ({1}); let the service read it, and reload")]
    Unreadable(PathBuf, io::Error),
    #[error("RESTCONF finds no {1} in {0}; it takes PEM, without a passphrase")]
    NotPem(PathBuf, &'static str),
    #[error("RESTCONF cannot use `client-ca` ({0}); give it the certificates of authorities")]
    BadAuthority(String),
    #[error("RESTCONF cannot use `certificate` with `key` ({0}); they have to be a pair, and of X.509 version 3")]
    BadPair(#[from] rustls::Error),
}

#[derive(Debug, thiserror::Error)]
pub enum Stranger {
    #[error("it has shown no certificate")]
    Anonymous,
    #[error(transparent)]
    Invalid(#[from] rustls::Error),
    #[error("its certificate has not exactly one common name")]
    Nameless,
}

pub struct Credentials {
    pub tls: Arc<ServerConfig>,
    verifier: Arc<dyn ClientCertVerifier>,
    expires: Option<SystemTime>,
}

impl Credentials {
    pub fn load(settings: &Restconf) -> Result<Self, Error> {
        let chain: Vec<CertificateDer<'_>> = read_pem(&settings.certificate, "certificate")?;
        let key: PrivateKeyDer<'_> = read_pem(&settings.key, "private key")?.remove(0);
        let own = Certificate::from_der(&chain[0]).ok();
        let expires =
            own.map(|own| SystemTime::UNIX_EPOCH + own.tbs_certificate().validity().not_after.to_unix_duration());

        let mut authorities = RootCertStore::empty();
        for authority in read_pem(&settings.client_ca, "certificate")? {
            authorities
                .add(authority)
                .map_err(|error| Error::BadAuthority(error.to_string()))?;
        }
        #[expect(
            deprecated,
            reason = "ring has no post-quantum key exchange, but is small and builds for every target"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let verifier = WebPkiClientVerifier::builder_with_provider(authorities.into(), Arc::clone(&provider))
            .build()
            .map_err(|error| Error::BadAuthority(error.to_string()))?;
        let mut tls = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(Arc::clone(&verifier))
            .with_single_cert(chain, key)?;
        // A resumed session would skip the check of the client's certificate.
        tls.session_storage = Arc::new(NoServerSessionStorage {});
        tls.send_tls13_tickets = 0;
        tls.alpn_protocols = vec![b"http/1.1".to_vec(), b"http/1.0".to_vec()];
        Ok(Self {
            tls: Arc::new(tls),
            verifier,
            expires,
        })
    }

    /// The fault, once our own certificate has expired.
    pub fn expiry(&self, now: SystemTime) -> Option<String> {
        let has_expired = self.expires.is_some_and(|expires| expires < now);
        has_expired.then(|| "RESTCONF's own certificate has expired; replace it, and reload".to_owned())
    }

    /// The user's name. A connection asks again and again, since it can outlast its certificate or its authority.
    pub fn identify(&self, chain: &[CertificateDer<'_>]) -> Result<String, Stranger> {
        let (own, intermediates) = chain.split_first().ok_or(Stranger::Anonymous)?;
        self.verifier.verify_client_cert(own, intermediates, UnixTime::now())?;
        common_name(own).ok_or(Stranger::Nameless)
    }
}

fn common_name(certificate: &[u8]) -> Option<String> {
    let certificate = Certificate::from_der(certificate).ok()?;
    let subject = certificate.tbs_certificate().subject();
    // Of two, the authority may have looked at the other.
    if subject.iter().filter(|attribute| attribute.oid == COMMON_NAME).count() != 1 {
        return None;
    }
    Some(subject.common_name().ok()??.value().into_owned()).filter(|name| !name.is_empty())
}

/// At least one.
fn read_pem<T: PemObject>(name: &FileName, kind: &'static str) -> Result<Vec<T>, Error> {
    let path = name.locate()?;
    let text = read(&path).map_err(|error| Error::Unreadable(path.clone(), error))?;
    match T::pem_slice_iter(&text).collect::<Result<Vec<_>, _>>() {
        Ok(objects) if !objects.is_empty() => Ok(objects),
        _ => Err(Error::NotPem(path, kind)),
    }
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    // Opening a pipe would wait for its writer.
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is no plain file"));
    }
    let mut bytes = Vec::new();
    fs::File::open(path)?.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
}
