//! The file of a snapshot or a backup.

use anyhow::{Context, ensure};
use prost::Message;
use sha2::{Digest, Sha256};
use waterbear_proto::StateImage;

const MAGIC: &str = "waterbear state ";
const FORMAT: u32 = 1;

pub(crate) fn encode_image(image: &StateImage) -> Vec<u8> {
    let body = image.encode_to_vec();
    [format!("{MAGIC}{FORMAT}\n").as_bytes(), &Sha256::digest(&body), &body].concat()
}

/// Reads a backup or a snapshot of the repository. Fails if it is damaged, or in a newer format.
pub fn decode_image(bytes: &[u8]) -> anyhow::Result<StateImage> {
    let mut parts = bytes.strip_prefix(MAGIC.as_bytes()).unwrap_or_default().splitn(2, |byte| *byte == b'\n');
    let format = parts.next().and_then(|line| str::from_utf8(line).ok()?.trim().parse::<u32>().ok());
    let format = format.context("it is not a backup or a snapshot of Waterbear's")?;
    ensure!(
        format <= FORMAT,
        "it is in format {format}, and this version reads format {FORMAT}; use the newer version that wrote it"
    );
    let (sum, body) = parts.next().and_then(|rest| rest.split_first_chunk::<32>()).context("it is cut short")?;
    ensure!(Sha256::digest(body)[..] == sum[..], "it is damaged or cut short, for its checksum is wrong");
    Ok(StateImage::decode(body)?)
}
