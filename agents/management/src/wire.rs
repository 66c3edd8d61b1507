//! Strings on the wire: a tag, a 16-bit length and the bytes. A request is two of them, and a reply is one.

use std::io::{Error, ErrorKind, Read, Result, Write};

const STRING_TAG: u8 = 0x50;
pub(crate) const MAX_LENGTH: usize = u16::MAX as usize;

/// Reads one string of the protocol. The error is `InvalidData` if the string's tag is missing.
pub fn read_string(stream: &mut impl Read) -> Result<String> {
    let mut head = [0; 3];
    stream.read_exact(&mut head[..1])?;
    if head[0] != STRING_TAG {
        return Err(Error::new(ErrorKind::InvalidData, "this is not the management protocol"));
    }
    stream.read_exact(&mut head[1..])?;
    let mut bytes = vec![0; u16::from_be_bytes([head[1], head[2]]).into()];
    stream.read_exact(&mut bytes)?;
    Ok(waterbear_model::decode(&bytes))
}

/// Writes one string of the protocol. The error is `InvalidInput` if it is longer than 65,535 bytes.
pub fn write_string(stream: &mut impl Write, text: &str) -> Result<()> {
    let length =
        u16::try_from(text.len()).map_err(|_| Error::new(ErrorKind::InvalidInput, "the string is too long"))?;
    stream.write_all(&[&[STRING_TAG][..], &length.to_be_bytes(), text.as_bytes()].concat())
}
