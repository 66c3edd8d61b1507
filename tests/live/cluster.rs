//! Three nodes and an agent, each a process of its own.

use waterbear_management::{read_string, write_string};
use waterbear_membership::{Credentials, Keys, Role, SecretKey};
use waterbear_proto::{Plan, PlanRecord, PrepareRequest, Verdict, Vote};

use crate::harness::{PAIR, Process, Site, free_address};

const AGENT: &str = "agent .waterbear/device-local.toml";
const NO_VALIDATOR: &str = "--roles knowledge,generation,reconfiguration";

struct Cluster {
    nodes: Vec<Option<Process>>,
    agent: Option<Process>,
    site: Site,
}

fn enrol() -> Site {
    let site = Site::new(PAIR);
    site.ok(&format!(
        "enrol plant --out .waterbear --node {} --node {} --node {} --device local={}",
        free_address(),
        free_address(),
        free_address(),
        free_address()
    ));
    site
}

fn serve(site: &Site, node: usize, flags: &str) -> Process {
    site.spawn(&format!("serve .waterbear/node-{}.toml {flags}", node + 1))
}

impl Cluster {
    fn start(site: Site, flags: [&str; 3]) -> Cluster {
        let nodes: Vec<Process> = (0..3).map(|node| serve(&site, node, flags[node])).collect();
        let nodes = nodes.into_iter().map(|node| Some(node.ready())).collect();
        Cluster { nodes, agent: Some(site.spawn(AGENT).ready()), site }
    }

    fn leader(&self) -> usize {
        loop {
            if let Some(leader) =
                self.site.json("status")["nodes"].as_array().unwrap().iter().position(|node| node["leader"] == true)
            {
                return leader;
            }
        }
    }
}

fn enrolment(site: &Site, node: usize) -> Credentials {
    site.credentials(&format!(".waterbear/node-{node}.toml"))
}

#[test]
fn adaptation_goes_on_after_the_leader_is_killed() {
    let mut cluster = Cluster::start(enrol(), [""; 3]);
    cluster.site.contract("Mute", "A -> A discard Stop.EO2");
    cluster.site.ok("enforce Mute");

    let first = cluster.leader();
    cluster.nodes[first] = None;
    cluster.site.violate_the_goal();
    cluster.site.until("/incidents/0/state", "resolved");
    assert_eq!(cluster.site.valves(), ["true", "false"]);
    assert_eq!(cluster.site.json("history")[1]["validator_votes"].as_array().unwrap().len(), 2);

    // The node that comes back must catch up, because the next change cannot be made without it.
    cluster.nodes[first] = Some(serve(&cluster.site, first, "").ready());
    let second = Some(cluster.leader()).filter(|leader| *leader != first).unwrap_or((first + 1) % 3);
    let mut lifting = cluster.site.spawn("lift Mute");
    cluster.nodes[second] = None;
    assert!(lifting.0.wait().unwrap().success());
    assert_eq!(cluster.site.ok("trigger Stop.EI") + &cluster.site.ok("read Count.CV"), "1");
}

#[test]
fn a_plan_that_lacks_a_majority_is_refused_and_an_incident_is_taken_up_again() {
    let mut cluster = Cluster::start(enrol(), ["", NO_VALIDATOR, NO_VALIDATOR]);
    cluster.site.contract("Mute", "A -> A discard Stop.EO2");
    cluster.site.refused(
        "enforce Mute",
        "validator-2 did not answer; validator-3 did not answer (no majority: 1 of 3 validators in favour)",
    );

    cluster.site.violate_the_goal();
    cluster.site.until("/incidents/0/plans/0", 2);
    assert_eq!(cluster.site.valves(), ["true", "true"]);
    cluster.nodes[1] = None;
    cluster.nodes[1] = Some(serve(&cluster.site, 1, "").ready());
    cluster.site.until("/incidents/0/state", "resolved");
}

#[test]
fn a_plan_with_forged_signatures_is_refused() {
    let site = enrol();
    for node in [2, 3] {
        let mut file = enrolment(&site, node);
        file.validator_keys.insert(format!("validator-{node}"), SecretKey::generate());
        file.write(&site.path(&format!(".waterbear/node-{node}.toml"))).unwrap();
    }
    let cluster = Cluster::start(site, [""; 3]);
    cluster.site.contract("Mute", "A -> A discard Stop.EO2");
    cluster.site.refused("enforce Mute", "the vote in the name of validator-2 has a forged signature");
}

#[test]
fn an_agent_runs_its_last_configuration_without_the_services_and_holds_up_plans_while_it_is_away() {
    let mut cluster = Cluster::start(enrol(), [""; 3]);
    cluster.site.contract("Mute", "A -> A discard Stop.EO2");
    cluster.site.ok("enforce Mute");
    cluster.agent = None;
    cluster.site.refused("lift Mute", "local does not answer");
    cluster.site.fails("read Count.CV", "local does not answer");

    cluster.nodes.clear();
    let _agent = cluster.site.spawn(AGENT).ready();
    let nodes = [0, 1].map(|node| serve(&cluster.site, node, ""));
    let _nodes = nodes.map(Process::ready);
    assert_eq!(cluster.site.ok("trigger Stop.EI") + &cluster.site.ok("read Count.CV"), "0");
    cluster.site.ok("lift Mute");
}

#[test]
fn an_engineering_tool_can_read_an_agent_but_not_write_to_it() {
    let mut cluster = Cluster::start(enrol(), [""; 3]);
    let address = free_address();
    cluster.agent = None;
    cluster.agent = Some(cluster.site.spawn(&format!("{AGENT} --mgmt {address}")).ready());
    cluster.site.ok("trigger Stop.EI");
    let mut stream = std::net::TcpStream::connect(address).unwrap();
    let mut ask = |action: &str, source: &str, destination: &str| {
        let connection = format!("<Connection Source=\"{source}\" Destination=\"{destination}\"/>");
        write_string(&mut stream, "EMB_RES").unwrap();
        write_string(&mut stream, &format!("<Request ID=\"1\" Action=\"{action}\">{connection}</Request>")).unwrap();
        read_string(&mut stream).unwrap()
    };
    assert!(ask("WRITE", "$e", "App.Stop.EI").contains("INVALID_OPERATION"));
    assert!(ask("READ", "App.Count.CV", "*").contains("Destination=\"1\""));
}

/// Plays a reconfiguration manager that cheats.
#[tokio::test]
async fn a_device_checks_every_plan_for_itself() {
    let cluster = Cluster::start(enrol(), [""; 3]);
    let site = &cluster.site;
    site.contract("Mute", "A -> A discard Stop.EO2");
    site.ok("enforce Mute");
    site.ok("lift Mute");
    let repository = site.repository(".waterbear/node-1.toml");
    let record: PlanRecord = repository.record(Keys::PLANS, 1).await.unwrap().value;
    let (old, current) = (record.plan.unwrap(), repository.configuration().await.unwrap().value);
    let mut fresh = Plan { from: Some(current.clone()), id: 77, ..old.clone() };
    fresh.to.as_mut().unwrap().generation = current.generation + 1;

    let signed = |plan: &Plan, nodes: &[usize]| -> Vec<Vote> {
        let vote = |node: &usize| {
            let name = format!("validator-{node}");
            enrolment(site, *node).validator_keys[&name].vote(Role::Validator, &name, plan, Verdict::Valid, "")
        };
        nodes.iter().map(vote).collect()
    };
    let mut wrong_hash = fresh.clone();
    wrong_hash.devices[0].enforcers[0] = "0".repeat(64);
    let second = Plan { id: 78, ..fresh.clone() };
    let attempts = [
        (&old, record.validator_votes.clone(), "outdated"),
        (&fresh, record.validator_votes, "forged signature"),
        (&fresh, signed(&fresh, &[1, 1, 1]), "no majority"),
        (&wrong_hash, signed(&wrong_hash, &[1, 2]), "differ from the plan's"),
        (&fresh, signed(&fresh, &[1, 2]), "synthesised and fit"),
        (&second, signed(&second, &[1, 2]), "awaits the decision on plan 77"),
    ];
    for (plan, certificate, reason) in attempts {
        let request = PrepareRequest { plan: Some(plan.clone()), device: "local".to_owned(), certificate };
        let vote = repository.peers.agent("local").unwrap().0.prepare(request).await.unwrap().into_inner();
        assert!(
            vote.reason.contains(reason) && (vote.verdict() == Verdict::Valid) == reason.ends_with("fit"),
            "{vote:?}"
        );
    }
    // Its yes is not the decision. Nothing was committed, so nothing has changed.
    assert_eq!(site.ok("trigger Stop.EI") + &site.ok("read Count.CV"), "1");
}
