//! The ports that clients watch, and the reply that shows them.

use indexmap::IndexSet;
use unicase::Ascii;
use waterbear_model::xml::escape;

use crate::inspection::{Reading, ReadingKind};
use crate::reply::{Reason, Refusal};
use crate::server::Device;
use crate::wire::MAX_LENGTH;

/// What a reply has left for watches, after its own elements and the longest ID.
const PAGE_BYTES: usize = MAX_LENGTH - 256;
/// No page has room for more ports than this.
const PAGE_PORTS: usize = PAGE_BYTES / 48;

/// A resource and a port.
type Watch = (Ascii<String>, Ascii<String>);

#[derive(Default)]
pub(crate) struct Watches {
    /// Sorted when a page is made, which brings the ports of each block together.
    all: IndexSet<Watch>,
    /// Where the next page starts.
    next: usize,
}

/// The text of a reply, with the elements that are still open.
#[derive(Default)]
struct Page<'a> {
    text: String,
    open: Option<(&'a str, &'a str)>,
}

impl<'a> Page<'a> {
    const END: &'static str = "</FB></Resource>";

    /// Returns whether there was room.
    fn add(&mut self, resource: &'a str, port: &'a str, reading: &Reading) -> bool {
        let (block, port) = port.rsplit_once('.').unwrap_or(("", port));
        let (resource_tag, block_tag) =
            (format!("<Resource name=\"{}\">", escape(resource)), format!("<FB name=\"{}\">", escape(block)));
        let head = match self.open {
            Some(open) if open == (resource, block) => String::new(),
            Some((open, _)) if open == resource => format!("</FB>{block_tag}"),
            Some(_) => format!("{}{resource_tag}{block_tag}", Self::END),
            None => format!("{resource_tag}{block_tag}"),
        };
        let detail = match reading.kind {
            ReadingKind::Data { forced } => format!("forced=\"{forced}\""),
            ReadingKind::Event { time } => format!("time=\"{time}\""),
        };
        let (port, value) = (escape(port), escape(&reading.value));
        let text = format!("{head}<Port name=\"{port}\"><Data value=\"{value}\" {detail}/></Port>");
        let fits = self.text.len() + text.len() + Self::END.len() <= PAGE_BYTES;
        if fits {
            self.text += &text;
            self.open = Some((resource, block));
        }
        fits
    }

    fn finish(self) -> String {
        self.text + self.open.map_or("", |_| Self::END)
    }
}

fn key(resource: &str, port: &str) -> Watch {
    (Ascii::new(resource.to_owned()), Ascii::new(port.to_owned()))
}

impl Watches {
    pub(crate) fn add(&mut self, resource: &str, port: &str, now: &Reading) -> Result<(), Refusal> {
        if !Page::default().add(resource, port, now) {
            return Err(Reason::Overflow.because(format!("the value of {port} does not fit into a reply")));
        }
        self.all.insert(key(resource, port));
        Ok(())
    }

    pub(crate) fn remove(&mut self, resource: &str, port: &str) -> Result<(), Refusal> {
        let removed = self.all.swap_remove(&key(resource, port));
        removed.then_some(()).ok_or_else(|| Reason::NoSuchObject.because(format!("{port} is not being watched")))
    }

    /// As many whole values as one reply holds. If that is not all, the next page goes on where this one ends. A watch
    /// ends with its port.
    pub(crate) fn page(&mut self, device: &mut impl Device) -> String {
        self.all.sort();
        let start = if self.next < self.all.len() { self.next } else { 0 };
        let candidates: Vec<&Watch> = self.all.iter().skip(start).take(PAGE_PORTS).collect();
        let (mut page, mut gone, mut next) = (Page::default(), Vec::new(), start);
        'page: for group in candidates.chunk_by(|a, b| a.0 == b.0) {
            let ports: Vec<&str> = group.iter().map(|(_, port)| port.as_str()).collect();
            let readings = device.read(&group[0].0, &ports).unwrap_or_else(|refusal| vec![Err(refusal); ports.len()]);
            for (watch @ (resource, port), reading) in group.iter().zip(readings) {
                match reading {
                    Ok(reading) if page.add(resource, port, &reading) => {}
                    Ok(_) if page.open.is_some() => break 'page,
                    Ok(_) => tracing::warn!("the value of {port} has grown too long for a reply"),
                    Err(Refusal { reason: Reason::NotReady, .. }) => {}
                    Err(_) => gone.push((*watch).clone()),
                }
                next += 1;
            }
        }
        let text = page.finish();
        self.next = next - gone.len();
        gone.iter().for_each(|watch| drop(self.all.swap_remove_full(watch)));
        text
    }
}
