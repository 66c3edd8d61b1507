//! `audit`: prints the trail, or verifies it.

use std::path::Path;

use anyhow::{Context, bail};
use prost::Message;
use serde::{Deserialize, Serialize};
use waterbear_administration::{Anchor, Break, check_trail};
use waterbear_knowledge::decode_image;
use waterbear_membership::Keys;
use waterbear_platform::disk;
use waterbear_proto::{AuditEntry, AuditNote, AuditRequest};

use super::arguments::Audit;
use super::{Session, call};
use crate::arguments::Access;
use crate::client::utc;
use crate::output::Outcome;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Line {
    number: u64,
    time_us: u64,
    actor: String,
    action: String,
    detail: String,
    recorder: String,
    previous: String,
    hash: String,
}

impl From<AuditEntry> for Line {
    fn from(AuditEntry { number, note, previous, hash }: AuditEntry) -> Line {
        let AuditNote { time_us, actor, action, detail, recorder } = note.unwrap_or_default();
        Line { number, time_us, actor, action, detail, recorder, previous, hash }
    }
}

impl From<Line> for AuditEntry {
    fn from(Line { number, time_us, actor, action, detail, recorder, previous, hash }: Line) -> AuditEntry {
        AuditEntry { number, note: Some(AuditNote { time_us, actor, action, detail, recorder }), previous, hash }
    }
}

fn read_file(path: &Path) -> anyhow::Result<Vec<AuditEntry>> {
    let bytes = std::fs::read(path)?;
    if bytes.starts_with(b"waterbear") {
        let entries = decode_image(&bytes)?.entries.into_iter().filter(|entry| entry.key.starts_with(Keys::AUDIT));
        return entries.map(|entry| Ok(AuditEntry::decode(&entry.value[..])?)).collect();
    }
    let entry = |(number, line): (usize, &str)| {
        Ok(serde_json::from_str::<Line>(line).with_context(|| format!("line {number} is not an entry"))?.into())
    };
    (1..).zip(waterbear_model::decode(&bytes).lines()).filter(|line| !line.1.trim().is_empty()).map(entry).collect()
}

fn anchor(text: &str, witness: &str) -> anyhow::Result<Anchor> {
    let parts = text.trim().split_once(':').and_then(|(number, hash)| Some((number.parse().ok()?, hash)));
    let (number, hash) = parts
        .filter(|parts| parts.1.len() == 64)
        .with_context(|| format!("{witness} is not of the form NUMBER:HASH"))?;
    Ok(Anchor { number, hash: hash.to_lowercase(), witness: witness.to_owned() })
}

impl Session {
    async fn trail(&self) -> anyhow::Result<Vec<AuditEntry>> {
        let mut entries: Vec<AuditEntry> = Vec::new();
        loop {
            let after = entries.last().map_or(0, |entry| entry.number);
            let page =
                call(
                    &self.peers,
                    AuditRequest { after },
                    |mut client, request| async move { client.audit(request).await },
                );
            let page = page.await?.entries;
            if page.last().is_none_or(|entry| entry.number <= after) {
                return Ok(entries);
            }
            entries.extend(page);
        }
    }

    /// What the nodes have now, and what was verified last time.
    async fn anchors(&self, memory: &Path) -> anyhow::Result<Vec<Anchor>> {
        let nodes = self.list().await?.nodes.into_iter();
        let nodes = nodes.map(|node| Anchor {
            number: node.audit_number,
            hash: node.audit_hash,
            witness: format!("node {}", node.id),
        });
        let last =
            disk::read(memory)?.map(|bytes| anchor(&waterbear_model::decode(&bytes), &memory.display().to_string()));
        Ok(nodes.chain(last.transpose()?).collect())
    }
}

/// `memory` gets the last entry, as the anchor for next time.
fn verify(entries: &[AuditEntry], anchors: &[Anchor], memory: Option<&Path>) -> anyhow::Result<Outcome> {
    let outcome = match check_trail(entries, anchors) {
        Ok(()) => Outcome::Done,
        Err(gap @ Break::OutOfReach(..)) => {
            tell!("warning: the chain holds, but {gap}; verify more often, or raise `retention --audit`");
            Outcome::Unknown
        }
        Err(found) => bail!("the audit trail does not hold: {found}"),
    };
    let (first, last) = entries.first().zip(entries.last()).context("the audit trail is empty")?;
    let head = format!("{}:{}", last.number, last.hash);
    say!("entries {} to {} form one chain; keep this anchor elsewhere: {head}", first.number, last.number);
    if let Some((path, Err(error))) = memory.map(|path| (path, disk::write(path, format!("{head}\n").as_bytes()))) {
        tell!("warning: cannot keep the anchor in {}: {error}", path.display());
    }
    Ok(outcome)
}

pub(super) async fn audit(access: &Access, arguments: Audit) -> anyhow::Result<Outcome> {
    let mut anchors: Vec<Anchor> =
        arguments.anchor.iter().map(|given| anchor(given, "--anchor")).collect::<Result<_, _>>()?;
    let memory = access.config.with_extension("anchor");
    let entries = match &arguments.file {
        Some(path) => read_file(path).with_context(|| format!("cannot read {}", path.display()))?,
        None => {
            let session = Session::open(access)?;
            anchors.extend(if arguments.verify { session.anchors(&memory).await? } else { Vec::new() });
            session.trail().await?
        }
    };
    if arguments.verify {
        return verify(&entries, &anchors, arguments.file.is_none().then_some(&memory));
    }
    for line in entries.into_iter().map(Line::from) {
        match arguments.json {
            true => say!("{}", serde_json::to_string(&line)?),
            false => {
                say!("{:>5}  {}  {:<12} {:<9} {}", line.number, utc(line.time_us), line.actor, line.action, line.detail)
            }
        }
    }
    Ok(Outcome::Done)
}
