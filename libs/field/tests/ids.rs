//! IDs, with the cases in `ids.txt`. `WATERBEAR_BLESS=1` rewrites what they are read as, for you to review.

use waterbear_field::{Address, Kind, Shape};
use waterbear_st::Type;

const CASES: &str = include_str!("ids.txt");

/// Reads `KIND SENT… > RECEIVED…`.
fn shape(text: &str) -> Shape {
    let (name, rest) = text.split_once(' ').unwrap();
    let kinds = [Kind::Publish, Kind::Subscribe, Kind::Client, Kind::Server, Kind::Input, Kind::Output];
    let types = |text: &str| text.split_whitespace().map(|name| Type::built_in(name).unwrap()).collect();
    let (sent, received) = rest.split_once('>').unwrap();
    Shape {
        kind: kinds.into_iter().find(|kind| format!("{kind:?}") == name).unwrap(),
        sent: types(sent),
        received: types(received),
    }
}

fn describe(address: Address) -> String {
    let all = |items: Vec<String>| items.join(" ");
    match address {
        Address::Local(group) => format!("group {group}"),
        Address::Ip { encoding, socket, interface } => format!("{encoding:?} at {socket} through {interface:?}"),
        Address::Mqtt { encoding, broker, client, topic } => format!("{encoding:?} at {broker} as {client} on {topic}"),
        Address::Modbus(modbus) => {
            let [reads, writes] =
                [modbus.reads, modbus.writes].map(|spans| all(spans.iter().map(ToString::to_string).collect()));
            format!(
                "{} unit {}, every {:?} [{reads}], writes [{writes}] within {:?}",
                modbus.server, modbus.unit, modbus.period, modbus.timeout
            )
        }
        Address::OpcUa(opc_ua) => {
            let nodes = all(opc_ua.nodes.iter().map(|node| format!("{:?} {:?}", node.path, node.id)).collect());
            format!(
                "{:?} at {}: {nodes}",
                opc_ua.action,
                opc_ua.endpoint.map_or("home".to_owned(), |endpoint| endpoint.to_string())
            )
        }
    }
}

fn cases() -> impl Iterator<Item = (&'static str, &'static str)> {
    CASES.lines().filter(|line| !line.starts_with("  ")).map(|line| line.split_once(" | ").unwrap_or(("", line)))
}

#[test]
fn each_id_is_read_as_the_file_says() {
    let case = |(kind, id): (&str, &str)| match kind {
        "" => format!("{id}\n"),
        _ => format!(
            "{kind} | {id}\n  {}\n",
            Address::parse(id, &shape(kind)).map_or_else(|cause| format!("error: {cause}"), describe)
        ),
    };
    let found: String = cases().map(case).collect();
    if std::env::var_os("WATERBEAR_BLESS").is_some() {
        return std::fs::write(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/ids.txt"), found).unwrap();
    }
    found.lines().zip(CASES.lines()).for_each(|(found, expected)| assert_eq!(found, expected));
}

#[test]
fn mistyped_ids_give_a_reason() {
    let (mut random, mut refused) = (fastrand::Rng::with_seed(61499), 0);
    for (kind, id) in cases().filter(|case| !case.0.is_empty()).flat_map(|case| [case; 300]) {
        let mut typed: Vec<char> = id.chars().collect();
        let at = random.usize(..=typed.len());
        typed.splice(
            at..typed.len().min(at + random.usize(..3)),
            random.choice(Vec::from_iter("[].:;,/#=@+0ä ".chars())),
        );
        let cause = Address::parse(&String::from_iter(typed), &shape(kind)).err();
        refused += cause.inspect(|cause| assert!(!cause.is_empty())).iter().count();
    }
    assert!(refused > 5000, "{refused}");
}
