//! Quality on a running plant: a model in a process of its own, and losses across a change of manager.

use waterbear_catalog::decode_curve;
use waterbear_membership::{ClusterClient, Peers};
use waterbear_proto::QualityRequest;

use crate::harness::{PAIR, Site, eventually};
use crate::members::{Members, NODES};

#[test]
fn a_model_runs_in_real_time_as_a_process_of_its_own() {
    let site = Site::built_in("capping");
    let manifest = std::fs::read_to_string(site.path("plant/waterbear.toml")).unwrap();
    let elsewhere = |text: String, name| {
        text.replace(&format!("block = \"{name}\""), &format!("block = \"{name}\"\ndevice = \"Process\""))
    };
    site.write("plant/waterbear.toml", ["PowerOn", "HalfTakt", "Supply"].into_iter().fold(manifest, elsewhere));
    site.ok("enrol plant --model --out .waterbear");
    let start = |names: &[&str], command: &str| -> Vec<_> {
        let processes: Vec<_> =
            names.iter().map(|name| site.spawn(&format!("{command} .waterbear/{name}.toml"))).collect();
        processes.into_iter().map(|process| process.ready()).collect()
    };
    let _cluster = (start(&NODES, "serve"), start(&["device-local"], "agent"));
    assert_eq!(site.ok("read Arrival.OUT"), "false");
    let _model = start(&["device-Process"], "agent");
    site.until_read("Arrival.OUT", "true");
    assert!(site.ok("apply plant").contains("already runs"), "the model stays");
}

#[test]
fn every_manager_answers_for_quality_and_a_successor_gets_the_curve_back() {
    let mut members = Members::running(&format!("{PAIR}approval = 'manual'"));
    members.site.violate_the_goal();
    members.site.until("/pending_plans/0/state", "awaiting_approval");
    let waiting = std::time::Instant::now();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let ask = |site: &Site, address: &str| {
        let (mut credentials, _inside) = (site.credentials(".waterbear/client.toml"), runtime.enter());
        credentials.nodes = vec![address.to_owned()];
        let api = ClusterClient::new(&Peers::connect(&credentials).unwrap().0);
        eventually("the incident's loss was known", || {
            let request = QualityRequest { length_us: u64::MAX, ..Default::default() };
            let answer = runtime.block_on(api.quality(request)).map_err(|status| status.to_string())?;
            let lost = decode_curve(&answer.quality.clone().unwrap_or_default()).loss(0..u64::MAX);
            answer.losses.get(&1).filter(|_| lost > 0.0).map(|loss| loss.from_us).ok_or(format!("{answer:?}"))
        })
    };
    let onsets = NODES.map(|node| ask(&members.site, &members.addresses[node]));
    let manager = members.find("in_office", true);
    members.kill(&[&manager]);
    let survivor = NODES.into_iter().find(|node| *node != manager).unwrap();
    let onset = ask(&members.site, &members.addresses[survivor]);
    assert!(onsets.iter().all(|other| other.abs_diff(onset) < 1_000_000), "{onsets:?} and {onset}");

    let waited = waiting.elapsed().as_secs_f64();
    members.site.ok("approve 1");
    let status = members.site.until("/incidents/0/loss/class", "recovery");
    let loss = &status["incidents"][0]["loss"];
    let length = (loss["to_us"].as_f64().unwrap() - loss["from_us"].as_f64().unwrap()) / 1e6;
    assert!(
        (loss["total_s"].as_f64().unwrap() - length).abs() < 0.05 * length,
        "the goal was violated throughout: {loss}"
    );
    assert!(loss["phases_s"]["planning"].as_f64().unwrap() > 0.9 * waited, "it waited {waited} s for a person: {loss}");
}
