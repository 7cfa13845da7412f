//! The files of a login: a NATS `.creds` file, with a user's JWT and the seed that proves it, and those of TLS.

use std::path::Path;

use anyhow::{Context, Result, bail};
use nkeys::KeyPair;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{self, sign::CertifiedKey};

use crate::config::ConnectionSettings;
use crate::os::file;
use crate::text::encoding;

const MAX_BYTES: u64 = 1 << 20;

pub struct Credentials {
    pub jwt: String,
    pub key: KeyPair,
}

impl Credentials {
    /// No error quotes the file.
    pub fn read(path: &Path) -> Result<Self> {
        let text = encoding::decode(&file::read(path, MAX_BYTES).context("credentials")?);
        let lines: Vec<&str> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        let is_fence = |line: &str| line.starts_with("---");
        let mut blocks = lines
            .windows(3)
            .filter(|near| is_fence(near[0]) && near[0].contains("BEGIN") && is_fence(near[2]))
            .map(|near| near[1]);
        let fault = |what| format!("the credentials file {} holds no {what}", path.display());
        let jwt = blocks.next().with_context(|| fault("user JWT"))?.to_owned();
        let key =
            blocks.next().and_then(|seed| KeyPair::from_seed(seed).ok()).with_context(|| fault("valid user seed"))?;
        Ok(Self { jwt, key })
    }
}

/// Checks the files that a login needs.
pub fn check_files(settings: &ConnectionSettings) -> Result<()> {
    if let Some(path) = &settings.credentials {
        Credentials::read(path)?;
    }
    if let Some(path) = &settings.tls_ca {
        read_pem::<CertificateDer>("tls_ca", path, "certificate")?;
    }
    settings.tls_client.as_ref().map_or(Ok(()), |(cert, key)| check_client_certificate(cert, key))
}

/// async-nats has one error for all that can be wrong with the pair.
fn check_client_certificate(cert: &Path, key: &Path) -> Result<()> {
    let chain = vec![read_pem::<CertificateDer>("tls_cert", cert, "certificate")?];
    let secret = read_pem::<PrivateKeyDer>("tls_key", key, "private key, or only one with a passphrase,")?;
    let (cert, key) = (cert.display(), key.display());
    #[allow(deprecated, reason = "it is the provider that async-nats uses")]
    match CertifiedKey::from_der(chain, secret, &rustls::crypto::ring::default_provider()) {
        Ok(_) => Ok(()),
        Err(rustls::Error::InconsistentKeys(_)) => bail!("tls_key {key} does not belong to tls_cert {cert}"),
        Err(error) if error.to_string().contains("UnsupportedCertVersion") => bail!(
            "tls_cert: {cert} is X.509 version 1, and only version 3 can be used. Issue it again with any extension, \
             as with `openssl x509 -req -extfile <(echo extendedKeyUsage=clientAuth)`"
        ),
        Err(rustls::Error::InvalidCertificate(cause)) => bail!("tls_cert: {cert} cannot be used: {cause}"),
        Err(_) => bail!("tls_key: {key} is not RSA of 2048 to 4096 bits, ECDSA on P-256 or P-384, or Ed25519"),
    }
}

/// The parser's own error is dropped, because it may quote a line of a key.
fn read_pem<T: PemObject>(key: &'static str, path: &Path, what: &str) -> Result<T> {
    let found = T::from_pem_slice(&file::read(path, MAX_BYTES).context(key)?).ok();
    found.with_context(|| format!("{key}: {} holds no {what} in PEM form", path.display()))
}
