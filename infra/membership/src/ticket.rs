//! What signs a member in at a console: a few words under the member's own key, which the roster then judges.

use std::time::Duration;

use anyhow::Context;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::signature::{ECDSA_P256_SHA256_ASN1, UnparsedPublicKey};
use waterbear_platform::{now_us, random_number};

use crate::authority::{TlsKey, key_id};
use crate::credentials::Credentials;

/// No message of a TLS handshake begins like this.
const PURPOSE: &[u8] = b"waterbear console ticket\0";
const KEY_BYTES: usize = 65;

/// A member's ticket for signing in at a console, whose signature has been checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ticket {
    /// The key that has signed the ticket, as the roster names it.
    pub key: String,
    /// When the ticket was issued, in microseconds since 1970.
    pub issued_us: u64,
    /// A random number that tells the ticket from any other.
    pub number: u64,
}

fn signed(console: &str, words: &[u8]) -> Vec<u8> {
    [PURPOSE, console.to_lowercase().as_bytes(), b"\0", words].concat()
}

impl Ticket {
    /// How long a ticket can be used after it was issued.
    pub const LIFETIME: Duration = Duration::from_secs(3600);

    /// Issues the text of a ticket for the console at this host and port, and no other.
    pub fn issue(credentials: &Credentials, console: &str) -> anyhow::Result<String> {
        let key = TlsKey::from_pem(&credentials.key)?;
        let words = [key.public(), &now_us().to_be_bytes(), &random_number().to_be_bytes()].concat();
        let signature = key.sign(&signed(console, &words)).context("the key cannot sign")?;
        Ok(URL_SAFE_NO_PAD.encode([words, signature].concat()))
    }

    /// Reads a ticket's text, or returns `None` unless its signature holds for this console.
    pub fn read(text: &str, console: &str) -> Option<Ticket> {
        let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
        let (words, signature) = bytes.split_at_checked(KEY_BYTES + 16)?;
        let (key, numbers) = words.split_at(KEY_BYTES);
        UnparsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, key).verify(&signed(console, words), signature).ok()?;
        let [issued_us, number] =
            [numbers.first_chunk()?, numbers.last_chunk()?].map(|bytes| u64::from_be_bytes(*bytes));
        Some(Ticket { key: key_id(key), issued_us, number })
    }
}
