//! Turns the bytes of any user's file into text, and small edits of such text.

use std::io::Read;
use std::ops::Range;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Decodes by byte-order mark, then by the zero bytes of UTF-16, then by an XML declaration, then as UTF-8, and failing
/// all that as Windows-1252. Every line ends in a line feed afterwards.
pub fn decode(bytes: &[u8]) -> String {
    let text = encoding(bytes, str::from_utf8(bytes).is_ok()).decode(bytes).0;
    if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.into_owned() }
}

fn encoding(bytes: &[u8], is_utf8: bool) -> &'static Encoding {
    match bytes {
        [0, 1..=255, ..] => UTF_16BE,
        [1..=255, 0, ..] => UTF_16LE,
        _ => declared(bytes).unwrap_or(if is_utf8 { UTF_8 } else { WINDOWS_1252 }),
    }
}

/// Ends every line of a text in a line feed.
struct LineFeeds<R> {
    text: R,
    is_after_return: bool,
}

impl<R: Read> Read for LineFeeds<R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        loop {
            let (length, mut kept) = (self.text.read(buffer)?, 0);
            if length == 0 || !self.is_after_return && !buffer[..length].contains(&b'\r') {
                return Ok(length);
            }
            for at in 0..length {
                let byte = buffer[at];
                if !(std::mem::replace(&mut self.is_after_return, byte == b'\r') && byte == b'\n') {
                    buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                    kept += 1;
                }
            }
            if kept > 0 {
                return Ok(kept);
            }
        }
    }
}

/// As [`decode`], for a file of any length. Its encoding is judged by what the first read gives.
pub fn decoding(bytes: impl Read) -> std::io::Result<impl Read> {
    let mut bytes = std::io::BufReader::with_capacity(1 << 16, bytes);
    let head = std::io::BufRead::fill_buf(&mut bytes)?;
    let is_utf8 = str::from_utf8(head).err().is_none_or(|error| error.error_len().is_none());
    let mut decoder = encoding_rs_io::DecodeReaderBytesBuilder::new();
    let text = decoder.encoding(Some(encoding(head, is_utf8))).bom_override(true).strip_bom(true).build(bytes);
    Ok(LineFeeds { text, is_after_return: false })
}

/// A legacy encoding named in an XML declaration. One that could be read this far is not UTF-16, whatever it says.
fn declared(bytes: &[u8]) -> Option<&'static Encoding> {
    let head = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]);
    let declaration = head.trim_start().strip_prefix("<?xml")?.split("?>").next()?;
    let label = declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)?;
    Encoding::for_label(label.as_bytes()).filter(|encoding| ![UTF_8, UTF_16LE, UTF_16BE].contains(encoding))
}

/// A line of a contract or an input file, without its comment. A `#` starts one only at the start of a word, because
/// literals such as `T#1s` hold that sign too.
pub fn strip_comment(line: &str) -> &str {
    let (mut quote, mut previous) = (None, ' ');
    for (at, c) in line.char_indices() {
        match quote {
            None if c == '#' && previous.is_whitespace() => return line[..at].trim(),
            None if c == '\'' || c == '"' => quote = Some(c),
            Some(open) if c == open && previous != '$' => quote = None,
            _ => {}
        }
        previous = if previous == '$' && c == '$' { '_' } else { c };
    }
    line.trim()
}

/// `text` with each range replaced. The ranges must be in order and must not overlap.
pub fn replace_ranges(text: &str, edits: impl IntoIterator<Item = (Range<usize>, String)>) -> String {
    let (mut result, mut done) = (String::new(), 0);
    for (range, replacement) in edits {
        result = result + &text[done..range.start] + &replacement;
        done = range.end;
    }
    result + &text[done..]
}
