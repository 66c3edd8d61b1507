//! Hands the library the certificates that the I/O file names.

use std::path::{Path, PathBuf};

use opcua::crypto::{CertificateStore, SecurityPolicy, X509};
use tempfile::TempDir;

use crate::settings::Access;

/// The strongest is last. Those that the standard has withdrawn are not among them.
pub(super) const POLICIES: [SecurityPolicy; 3] =
    [SecurityPolicy::Aes128Sha256RsaOaep, SecurityPolicy::Basic256Sha256, SecurityPolicy::Aes256Sha256RsaPss];

pub(super) fn application_uri(access: &Access) -> &str {
    access.uri.as_deref().unwrap_or("urn:waterbear")
}

fn certificate(path: &Path) -> Result<X509, String> {
    let bytes = std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    X509::from_pem(&bytes)
        .or_else(|_| X509::from_der(&bytes))
        .map_err(|_| format!("{} holds no certificate", path.display()))
}

/// The library wants a folder in its own layout. This one has only certificates, and the key stays where it is.
pub(super) struct Store(Option<TempDir>);

impl Store {
    pub(super) fn new(access: &Access) -> Result<Store, String> {
        let Some((certificate_path, key)) = access.identity() else { return Ok(Store(None)) };
        CertificateStore::read_pkey(key).map_err(|_| format!("{} holds no RSA key in PEM", key.display()))?;
        let unwritable = |error: std::io::Error| format!("cannot write to the folder for temporary files: {error}");
        let store = Store(Some(TempDir::new().map_err(unwritable)?));
        let trusted = store.folder().join("trusted");
        std::fs::create_dir(&trusted).map_err(unwritable)?;
        let write = |path, certificate: X509| std::fs::write(path, certificate.as_byte_string()).map_err(unwritable);
        for path in &access.trust {
            let certificate = certificate(path)?;
            write(trusted.join(CertificateStore::cert_file_name(&certificate)), certificate)?;
        }
        write(store.certificate(), certificate(certificate_path)?)?;
        Ok(store)
    }

    /// Without certificates it is a path that cannot be made, so that nothing is written.
    pub(super) fn folder(&self) -> PathBuf {
        self.0.as_ref().map_or("\0".into(), |folder| folder.path().to_owned())
    }

    pub(super) fn certificate(&self) -> PathBuf {
        self.folder().join("own.der")
    }
}
