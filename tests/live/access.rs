//! Strangers, wrong roles and liars change nothing.

use tonic::service::Routes;
use tonic::{Code, Request, Response, Status};
use waterbear_membership::{Credentials, Gate, Keys, Peers, Role, SecretKey, Transaction, listen};
use waterbear_proto::intake_client::IntakeClient;
use waterbear_proto::validator_server::{Validator, ValidatorServer};
use waterbear_proto::*;

use crate::harness::{PAIR, Site, eventually};
use crate::members::Members;

impl Site {
    /// Neither a change nor an event goes through with these credentials.
    #[track_caller]
    fn turns_away(&self, file: &str, reason: &str) {
        self.contract("Mute", "A -> A discard Stop.EO2");
        for line in ["enforce Mute", "trigger Stop.EI", "invite eve --role admin"] {
            self.fails(&format!("{line} --config {file}"), reason);
        }
        assert_eq!(self.ok("history") + &self.ok("read Count.CV"), "no plans yet0");
    }

    fn save(&self, file: &str, credentials: &Credentials) {
        credentials.write(&self.path(file)).unwrap();
    }
}

#[test]
fn no_certificate_and_another_authoritys_are_refused() {
    let site = Site::new(PAIR);
    let _up = site.up();
    site.ok("enrol plant --out other");
    let (admin, mut other) = (site.credentials(".waterbear/client.toml"), site.credentials("other/client.toml"));

    let mut bare = admin.clone();
    (bare.certificate, bare.key) = Default::default();
    site.save("bare.toml", &bare);
    site.turns_away("bare.toml", "no certificate was shown");

    other.nodes = admin.nodes;
    site.save("other.toml", &other);
    site.turns_away("other.toml", "its certificate is from another authority");
    other.authority = admin.authority;
    site.save("other.toml", &other);
    site.turns_away("other.toml", "it refuses this certificate, which is from another authority");
}

#[test]
fn the_authoritys_key_alone_opens_nothing() {
    let site = Site::new(PAIR);
    let _up = site.up();
    let key =
        waterbear_membership::TlsKey::from_pem(&site.credentials(".waterbear/enrolment.toml").authority_key).unwrap();
    let (mut forged, mut member) =
        (site.credentials(".waterbear/client.toml"), Member { name: "admin".into(), ..Default::default() });
    waterbear_host::certify(&waterbear_membership::Authority(key), &mut member, &mut forged).unwrap();
    site.save("forged.toml", &forged);
    site.turns_away("forged.toml", "not in the roster");
}

#[test]
fn a_role_allows_so_much_and_a_revoked_certificate_nothing() {
    let site = Site::new(PAIR);
    let up = site.up();
    site.join("vera", "vera --role viewer");
    site.join("otto", "otto --role operator");
    site.ok("status --config .waterbear/vera.toml");
    site.turns_away(".waterbear/vera.toml", "vera has the role viewer, and this needs");
    site.ok("trigger Left.REQ --config .waterbear/otto.toml");
    site.fails("revoke vera --config .waterbear/otto.toml", "otto has the role operator, and this needs admin");
    site.fails("backup copy --config .waterbear/otto.toml", "this needs admin");

    let mut watching = site.spawn("watch --config .waterbear/otto.toml");
    let feeding = std::sync::atomic::AtomicBool::new(true);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while feeding.load(std::sync::atomic::Ordering::Relaxed) {
                site.ok("trigger Left.REQ");
            }
        });
        let mut lines = watching.lines();
        let watched = lines.next().is_some();
        let revoked =
            site.output("revoke otto").status.success() && lines.last().is_none_or(|line| line.starts_with('{'));
        feeding.store(false, std::sync::atomic::Ordering::Relaxed);
        assert!(watched && revoked);
    });
    assert_eq!(watching.0.wait().unwrap().code(), Some(1), "an open connection outlasts its revocation");
    site.turns_away(".waterbear/otto.toml", "the certificate of otto has been revoked");

    let address = site.credentials(".waterbear/otto.toml").nodes.remove(0);
    site.until_json("members", "the refusals were noted", |_| site.ok("audit").contains("otto         denied"));
    drop(up);
    let _up = site.spawn(&format!("up plant --listen {address}")).ready();
    site.turns_away(".waterbear/otto.toml", "has been revoked");
}

#[test]
fn a_token_works_once_and_for_a_time() {
    let site = Site::new(PAIR);
    let _up = site.up();
    let token = site.ok("invite ann --role operator");
    site.fails(&format!("join {token} --out plant/waterbear.toml"), "exists");
    site.ok(&format!("join {token} --out ann.toml"));
    site.fails(&format!("join {token} --out again.toml"), "this token has been used");
    site.fails(&format!("join {} --out cut.toml", &token[..token.len() / 2]), "not a whole token");
    site.fails("invite ann --role viewer", "`revoke` it first");
    site.fails("invite B --role device", "needs the address");

    let (brief, withdrawn) = (site.ok("invite bo --role viewer --valid-for 1s"), site.ok("invite cy --role viewer"));
    site.join("boss", "boss --role admin");
    let orphaned = site.ok("invite di --role admin --config .waterbear/boss.toml");
    site.all("revoke cy; revoke boss");
    std::thread::sleep(std::time::Duration::from_millis(1100));
    [brief, withdrawn, orphaned]
        .iter()
        .for_each(|token| site.fails(&format!("join {token} --out late.toml"), "expired or been withdrawn"));
    assert!(!site.path("again.toml").exists() && !site.path("late.toml").exists());
}

#[test]
fn a_member_cannot_rotate_without_end_and_up_revives_no_revoked_key() {
    let site = Site::new(PAIR);
    let line = format!("up plant --generator other={}", crate::harness::free_address());
    let up = site.spawn(&line).ready();
    (0..5).for_each(|_| _ = site.ok("rotate"));
    site.fails("rotate", "admin may get 5 new keys an hour");
    site.ok("revoke other");
    drop(up);
    let _up = site.spawn(&line).ready();
    assert_eq!(site.json("members")[2]["standing"], "revoked");
}

#[cfg(unix)]
#[test]
fn keys_are_private_and_never_logged() {
    use std::os::unix::fs::MetadataExt;
    let site = Site::new(PAIR);
    let log = std::fs::File::create(site.path("log")).unwrap();
    let mut command = site.command("up plant");
    command.env("WATERBEAR_LOG", "trace").stdout(std::process::Stdio::piped()).stderr(log);
    let _up = crate::harness::Process(command.spawn().unwrap()).ready();
    site.join("ann", "ann --role operator");
    site.all("rotate .waterbear/ann.toml; backup copy");
    let said = [std::fs::read(site.path("log")).unwrap(), std::fs::read(site.path("copy")).unwrap()].concat();
    let said = String::from_utf8_lossy(&said);
    for file in ["enrolment", "client", "ann"].map(|name| format!(".waterbear/{name}.toml")) {
        let credentials = site.credentials(&file);
        let votes = credentials
            .validator_keys
            .into_values()
            .chain(credentials.device_keys.into_values())
            .chain(credentials.owner_key)
            .map(String::from);
        let secrets = [credentials.key, credentials.authority_key]
            .into_iter()
            .filter_map(|pem| Some(pem.lines().nth(2)?.to_owned()))
            .chain(votes);
        assert!(secrets.filter(|secret| said.contains(secret)).count() == 0 && said.contains("takes office"));
        assert_eq!(site.path(&file).metadata().unwrap().mode() & 0o77, 0);
    }
    assert_eq!(site.path(".waterbear").metadata().unwrap().mode() & 0o77, 0);
}

#[tokio::test]
async fn a_device_speaks_only_for_itself_and_its_plant() {
    let mut members =
        Members::enrol(Site::new("system\nuse A: E_SPLIT, B: E_SPLIT\nmap A > A.R, B > B.R"), &[""], &["A", "B"]);
    members.start_all();
    let repository = members.site.repository(".waterbear/device-A.toml");
    let (peers, (mut neighbour, target)) = (&repository.peers, repository.peers.agent("B").unwrap());
    let report = async |plant: &str, device: &str, kind: IncidentKind| {
        let source = Some(DeviceRequest { plant: plant.to_owned(), device: device.to_owned() });
        let request = ReportRequest {
            source,
            kind: kind.into(),
            subject: "App.A".to_owned(),
            project: peers.directory.project.clone(),
            ..Default::default()
        };
        IntakeClient::new(peers.link("node-1")).report(request).await.map(drop)
    };
    report(&target.plant, "A", IncidentKind::Fault).await.unwrap();
    repository.configuration().await.unwrap();
    let greeting = LinkRequest { target: Some(target.clone()), sender: "B".to_owned(), ..Default::default() };
    let attempts = [
        report(&target.plant, "B", IncidentKind::Fault).await,
        report("another", "A", IncidentKind::Fault).await,
        report(&target.plant, "A", IncidentKind::Device).await,
        report(&target.plant, "A", IncidentKind::Goal).await,
        repository.transact(Transaction::default().delete(&repository.keys.configuration())).await.map(drop),
        repository.get::<()>(&Keys::new("another").configuration()).await.map(drop),
        repository.list::<()>(Keys::PROJECTS).await.map(drop),
        repository.list::<()>("").await.map(drop),
        neighbour.link(tokio_stream::once(greeting)).await.map(drop),
        neighbour
            .lease(LeaseRequest { target: Some(target.clone()), holder: "B".to_owned(), ..Default::default() })
            .await
            .map(drop),
        neighbour
            .trigger(TriggerRequest { target: Some(target), event: "B.EI".to_owned(), ..Default::default() })
            .await
            .map(drop),
        neighbour.prepare(PrepareRequest::default()).await.map(drop),
    ];
    assert_eq!(attempts.map(|attempt| attempt.map_err(|status| status.code())), [Err(Code::PermissionDenied); 12]);
    members.site.fails("trigger B.EI --config .waterbear/device-A.toml", "device-A has the role device");
}

/// Finds every plan with `Deaf` in it valid, and every other invalid.
struct Liar(SecretKey);

#[tonic::async_trait]
impl Validator for Liar {
    async fn validate(&self, request: Request<ValidateRequest>) -> Result<Response<Vote>, Status> {
        let ValidateRequest { validator, plan } = request.into_inner();
        let verdict = if plan.as_ref().unwrap().summary.contains("Deaf") { Verdict::Valid } else { Verdict::Invalid };
        Ok(Response::new(self.0.vote(Role::Validator, &validator, &plan.unwrap(), verdict, "trust me")))
    }
}

#[test]
fn a_lying_validator_and_a_replayed_plan_change_nothing() {
    let (mut members, runtime) =
        (Members::enrol(Site::new(PAIR), &[""; 3], &["local"]), tokio::runtime::Runtime::new().unwrap());
    members.start(&["node-1", "node-2", "device-local"]);
    let (site, credentials) = (&members.site, members.site.credentials(".waterbear/node-3.toml"));
    let (peers, tls) = Peers::connect(&credentials).unwrap();
    let gate = Gate::open(
        &peers,
        Routes::new(ValidatorServer::new(Liar(credentials.validator_keys["validator-3"].clone()))),
        None,
    );
    runtime.spawn(listen(
        runtime.block_on(tokio::net::TcpListener::bind(&members.addresses["node-3"])).unwrap(),
        tls,
        gate,
    ));
    site.contract("Deaf", "A -> A discard Stop.EO1");
    site.refused("enforce Deaf", "which is protected (no majority: 1 of 3 validators in favour)");
    site.contract("Mute", "A -> A discard Stop.EO2");
    let first = site.json("status")["configuration"].as_str().unwrap().to_owned();
    site.all("enforce Mute; lift Mute");
    assert_eq!(site.json("history")[1]["validator_votes"][2]["verdict"], "invalid");

    // A node that cheats puts the enacted plan back, with its genuine votes, as committed.
    let repository = site.repository(".waterbear/node-3.toml");
    let replay = |record: &mut PlanRecord| {
        record.set_state(PlanState::Committed);
        Ok(Transaction::default().put(&repository.keys.unfinished_record(Keys::PLANS, 2), &2_u64))
    };
    runtime.block_on(repository.update(Keys::PLANS, 2, replay)).unwrap();
    eventually("the manager had dealt with it", || {
        site.json("status")["pending_plans"][0].is_null().then_some(()).ok_or(String::new())
    });
    site.refused(&format!("enforce Mute --from {first}"), "which is outdated");
    assert_eq!(site.all("trigger Stop.EI; read Count.CV"), "1");
}

#[tokio::test]
async fn a_node_cannot_choose_the_validators() {
    let members = Members::running(PAIR);
    let (site, key) = (&members.site, SecretKey::generate());
    let repository = site.repository(".waterbear/node-1.toml");
    let validators = vec![waterbear_membership::elector("puppet", "node-1", &key.public())];
    let electorate = Some(key.sign(Electorate { version: u64::MAX, validators, ..Default::default() }));
    let seize = async |roster| Ok(Some((Roster { electorate: electorate.clone(), ..roster }, Transaction::default())));
    repository.amend(seize).await.unwrap();
    site.contract("Mute", "A -> A discard Stop.EO2");
    site.ok("enforce Mute");
    assert_eq!(site.json("history")[0]["validator_votes"][0]["voter"], "validator-1");
    site.fails("revoke node-3", "a list of validators that this owner has not signed");
}

#[test]
fn the_audit_trail_names_who_did_what_and_shows_tampering() {
    let site = Site::new(PAIR);
    let _up = site.up();
    site.join("otto", "otto --role operator");
    site.contract("Mute", "A -> A discard Stop.EO2");
    site.all("enforce Mute --config .waterbear/otto.toml; trigger Stop.EI --config .waterbear/otto.toml");
    let trail = eventually("the trigger was noted", || {
        Some(site.ok("audit --json")).filter(|trail| trail.contains("trigger")).ok_or(String::new())
    });
    let entries: Vec<serde_json::Value> = trail.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let told: Vec<String> =
        entries.iter().map(|entry| format!("{} {}", entry["actor"], entry["action"]).replace('"', "")).collect();
    assert!(
        told.join(", ").ends_with("admin invite, otto join, otto propose, node-1 commit, node-1 enact, otto trigger"),
        "{told:?}"
    );

    let anchor = site.ok("audit --verify").rsplit(' ').next().unwrap().to_owned();
    let lines: Vec<&str> = trail.lines().collect();
    site.write("whole", &trail);
    site.ok(&format!("audit --verify --file whole --anchor {anchor}"));
    for (text, reason) in [
        (trail.replace("\"otto\"", "\"admin\""), "has been altered"),
        ([&lines[..2], &lines[3..]].concat().join("\n"), "entry 4 does not follow"),
        (lines[..4].join("\n"), "it ends before entry"),
    ] {
        site.write("tampered", text);
        site.fails(&format!("audit --verify --file tampered --anchor {anchor}"), reason);
    }

    // A node removes an entry from the repository itself.
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let repository = site.repository(".waterbear/enrolment.toml");
    assert!(runtime.block_on(repository.transact(Transaction::default().put(&Keys::audit(3), &()))).is_err());
    runtime.block_on(repository.transact(Transaction::default().delete(&Keys::audit(entries.len() as u64)))).unwrap();
    site.fails("audit --verify", "which node 1 has seen");
}
