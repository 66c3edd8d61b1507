//! Keys and certificates for TLS.
//!
//! A certificate never expires, and says nothing of roles. Its key counts for as long as the roster lists it, so no
//! clock can cut a device off, and the authority's key alone opens nothing.

use anyhow::Context;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PKCS_ECDSA_P256_SHA256, PublicKeyData, SignatureAlgorithm, SigningKey,
};
use sha2::{Digest, Sha256};
use waterbear_proto::Member;

use crate::roster::is_node;

/// The server name in every certificate, and the one that only nodes have.
pub(crate) const MEMBER_NAME: &str = "member.waterbear";
pub(crate) const NODE_NAME: &str = "node.waterbear";

/// A private key for TLS. It has no `Debug`, so that it cannot end up in a log.
pub struct TlsKey(KeyPair);

struct Point<'a>(&'a [u8]);

impl PublicKeyData for Point<'_> {
    fn der_bytes(&self) -> &[u8] {
        self.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &PKCS_ECDSA_P256_SHA256
    }
}

pub(crate) fn info_id(subject_public_key_info: &[u8]) -> String {
    hex::encode(Sha256::digest(subject_public_key_info))
}

/// Returns the id by which the roster names a public key, given as a point of P-256.
pub fn key_id(point: &[u8]) -> String {
    info_id(&Point(point).subject_public_key_info())
}

impl TlsKey {
    /// Makes a new P-256 key.
    pub fn generate() -> anyhow::Result<TlsKey> {
        Ok(TlsKey(KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?))
    }

    /// Reads a private key in PEM.
    pub fn from_pem(text: &str) -> anyhow::Result<TlsKey> {
        KeyPair::from_pem(text).ok().map(TlsKey).context("it is not a private key in PEM")
    }

    /// Returns the private key in PEM.
    pub fn pem(&self) -> String {
        self.0.serialize_pem()
    }

    /// Returns the public key, as an uncompressed point.
    pub fn public(&self) -> &[u8] {
        self.0.der_bytes()
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Option<Vec<u8>> {
        self.0.sign(message).ok()
    }
}

fn named(name: String, mut parameters: CertificateParams) -> CertificateParams {
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters
}

/// A cluster's certificate authority, which signs with this key.
pub struct Authority(pub TlsKey);

impl Authority {
    fn parameters(&self) -> CertificateParams {
        let name = format!("Waterbear authority {:.16}", key_id(self.0.public()));
        let mut parameters = named(name, CertificateParams::default());
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        parameters
    }

    /// Returns the authority's own certificate, in PEM.
    pub fn certificate(&self) -> anyhow::Result<String> {
        Ok(self.parameters().self_signed(&self.0.0)?.pem())
    }

    /// Issues a member's certificate for a public key, in PEM.
    pub fn issue(&self, member: &Member, point: &[u8]) -> anyhow::Result<String> {
        anyhow::ensure!(point.len() == 65 && point[0] == 4, "the key is not a point of P-256");
        let names = [MEMBER_NAME].into_iter().chain(is_node(member).then_some(NODE_NAME));
        let mut parameters =
            named(member.name.clone(), CertificateParams::new(names.map(str::to_owned).collect::<Vec<_>>())?);
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth, ExtendedKeyUsagePurpose::ServerAuth];
        parameters.use_authority_key_identifier_extension = true;
        Ok(parameters.signed_by(&Point(point), &Issuer::new(self.parameters(), &self.0.0))?.pem())
    }
}
