//! `join` and `rotate`. A secret key is made where it is used, and never sent.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use tokio::time::{Instant, sleep};
use waterbear_administration::decode_token;
use waterbear_host::ROSTER_FILE;
use waterbear_membership::{
    Credentials, Peers, PublicKey, SecretKey, TlsKey, find_member, is_node, key_id, node_addresses, read_record,
};
use waterbear_platform::{disk, random_bytes};
use waterbear_proto::{JoinRequest, JoinResponse, Member, Roster, RotateRequest, Token};

use super::call;
use super::electorate::fingerprint;
use crate::hosting::{default_folder, start_mark};
use crate::output::Outcome;

/// How long the other members are given to learn of a new key, and a running member to take it up.
const NEWS_TIME: Duration = Duration::from_secs(1);
const RELOAD_TIME: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(100);

/// Nothing is changed in the cluster for a file that could not be written afterwards.
fn check_writable(file: &Path) -> anyhow::Result<()> {
    let folder = file.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let probe = disk::make_folder(folder).and_then(|()| tempfile::tempfile_in(folder));
    probe.map(drop).with_context(|| format!("cannot write {}", file.display()))
}

/// Makes keys, and becomes the member that a token is for.
pub async fn redeem(token: Token) -> anyhow::Result<(Member, Credentials)> {
    let mut credentials = Credentials::default().as_client(token.nodes);
    credentials.authority = token.authority;
    let (key, vote_key) = (TlsKey::generate()?, SecretKey::generate());
    let request = JoinRequest {
        secret: token.secret,
        key: key.public().to_vec(),
        vote_key: vote_key.public().bytes(),
        attempt: random_bytes::<32>().to_vec(),
    };
    let (peers, _) = Peers::connect(&credentials).context("the token is damaged")?;
    let JoinResponse { member, certificate, authority_key, roster, plant, project, owner } =
        call(&peers, request, |mut client, request| async move { client.join(request).await }).await?;
    let member = member.unwrap_or_default();
    (credentials.plant, credentials.name) = (plant, member.name.clone());
    (credentials.certificate, credentials.key, credentials.authority_key) = (certificate, key.pem(), authority_key);
    credentials.device_keys.extend(member.devices.iter().map(|device| (device.name.clone(), vote_key.clone())));
    credentials
        .validator_keys
        .extend(member.validators.iter().map(|validator| (validator.name.clone(), vote_key.clone())));
    if is_node(&member) || !member.devices.is_empty() {
        (credentials.owner, credentials.project, credentials.nodes) =
            (PublicKey::from_bytes(&owner), project, Vec::new());
        credentials.set_roster(&roster.unwrap_or_default());
    }
    Ok((member, credentials))
}

pub(super) async fn join(token: &str, out: &Path) -> anyhow::Result<Outcome> {
    let text = if token == "-" { std::io::read_to_string(std::io::stdin())? } else { token.to_owned() };
    let token = decode_token(text.trim_start_matches('\u{feff}')).filter(|token| !token.authority.is_empty());
    let token = token.context("this is not a whole token; it starts with wb1. and is what `invite` has printed")?;
    ensure!(!out.exists(), "{} exists; name a new file", out.display());
    check_writable(out)?;
    let (member, credentials) = redeem(token).await?;
    credentials.write(out)?;
    let _ = std::fs::remove_file(start_mark(out));
    let place = if member.plant.is_empty() { "all plants" } else { &credentials.plant };
    say!("{} has joined {place}, and its keys are in {}", member.name, out.display());
    match out.display() {
        file if member.node != 0 || !member.validators.is_empty() => {
            let key: String =
                member.validators.iter().map(|validator| format!(" --key {}", fingerprint(validator))).collect();
            tell!("next: waterbear serve {file}, and then an admin's `waterbear admit {}{key}`", member.name)
        }
        file if is_node(&member) => tell!("next: waterbear serve {file}"),
        file if !member.devices.is_empty() => tell!("next: waterbear agent {file}"),
        _ if member.outside => {}
        file => tell!("next: waterbear status --config {file}"),
    }
    Ok(Outcome::Done)
}

/// Wherever this is cut short, the file holds a key that counts.
pub(super) async fn rotate(file: &Path, data: Option<PathBuf>, finish: bool) -> anyhow::Result<Outcome> {
    let (mut credentials, _) = crate::client::connect(file)?;
    check_writable(file)?;
    let (enrolled, kept) = (
        credentials.roster()?,
        read_record::<Roster>(&data.unwrap_or_else(|| default_folder(file)).join(ROSTER_FILE))?,
    );
    let roster = kept.filter(|roster| enrolled.version != 0 && roster.version > enrolled.version).unwrap_or(enrolled);
    let nodes = if roster.version == 0 { credentials.nodes.clone() } else { node_addresses(&roster) };
    let address = find_member(&roster, &credentials.name).map(|member| member.address.clone());
    let rotate = async |credentials: &Credentials, key: Vec<u8>| {
        let (peers, _) = Peers::connect(&credentials.as_client(nodes.clone()))?;
        anyhow::Ok(
            call(&peers, RotateRequest { key }, |mut client, request| async move { client.rotate(request).await })
                .await?,
        )
    };
    if !finish {
        let key = TlsKey::generate()?;
        (credentials.certificate, credentials.key) =
            (rotate(&credentials, key.public().to_vec()).await?.certificate, key.pem());
        sleep(if address.is_some() { NEWS_TIME } else { Duration::ZERO }).await;
        credentials.write(file)?;
    }
    let (new, (_, tls)) = (key_id(TlsKey::from_pem(&credentials.key)?.public()), Peers::connect(&credentials)?);
    let deadline = Instant::now() + RELOAD_TIME;
    while let Some(address) = &address
        && tls.key_at(address).await.is_some_and(|shown| shown != new)
    {
        if Instant::now() > deadline {
            bail!(
                "{address} still shows the old key, so both count\n  \
                 help: copy {0} over the file that it runs with, and then run `waterbear rotate {0} --finish`",
                file.display()
            );
        }
        sleep(POLL).await;
    }
    rotate(&credentials, Vec::new()).await.context("both keys count until `rotate --finish` succeeds")?;
    say!("{} has the key {new:.16}, and no other counts", credentials.name);
    if find_member(&roster, &credentials.name).is_some_and(|member| member.node != 0) {
        tell!("a member that is off while every node gets a new key needs another's roster.pb in its data folder");
    }
    Ok(Outcome::Done)
}
