//! An ID: layers of the form `name[parameters]`, with dots between them.

use std::fmt;
use std::net::Ipv4Addr;

use crate::encoding::Encoding;
use crate::terminal::{Kind, Shape};
use crate::{modbus, opcua};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Socket {
    pub host: String,
    pub port: u16,
}

impl Socket {
    pub(crate) fn new(host: &str, port: &str) -> Result<Socket, String> {
        let (host, port) = (host.trim(), port.trim());
        let number = port.parse().ok().filter(|port| *port > 0).ok_or_else(|| format!("`{port}` is no port"))?;
        let allowed = |c: char| c.is_ascii_alphanumeric() || ".-_:".contains(c);
        let host = host.strip_prefix('[').and_then(|own| own.strip_suffix(']')).unwrap_or(host);
        (!host.is_empty() && host.chars().all(allowed)).then_some(()).ok_or_else(|| format!("`{host}` is no host"))?;
        Ok(Socket { host: host.to_lowercase(), port: number })
    }

    /// The part of a URL between its scheme and its path.
    pub(crate) fn of_url(authority: &str, port: &str) -> Result<Socket, String> {
        if authority.contains('@') {
            return Err("an ID is stored with the project, so credentials belong in the device's I/O file".to_owned());
        }
        let (host, port) = authority.rsplit_once(':').filter(|own| !own.1.ends_with(']')).unwrap_or((authority, port));
        Socket::new(host, port)
    }
}

impl fmt::Display for Socket {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Socket { host, port } = self;
        if host.contains(':') { write!(out, "[{host}]:{port}") } else { write!(out, "{host}:{port}") }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Broker {
    pub socket: Socket,
    pub tls: bool,
}

impl Broker {
    pub fn parse(url: &str) -> Result<Broker, String> {
        let (scheme, authority) = url.trim().split_once("://").unwrap_or(("tcp", url));
        let tls = match &*scheme.to_lowercase() {
            "tcp" | "mqtt" => false,
            "ssl" | "tls" | "mqtts" => true,
            _ => return Err(format!("a broker's address starts with tcp:// or ssl://, not {scheme}://")),
        };
        Ok(Broker { socket: Socket::of_url(authority.trim_end_matches('/'), if tls { "8883" } else { "1883" })?, tls })
    }
}

impl fmt::Display for Broker {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}://{}", if self.tls { "mqtts" } else { "mqtt" }, self.socket)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    /// A group of blocks on one device.
    Local(String),
    /// TCP for a client or a server, and otherwise UDP. The interface is the one for multicast.
    Ip {
        encoding: Encoding,
        socket: Socket,
        interface: Option<Ipv4Addr>,
    },
    Mqtt {
        encoding: Encoding,
        broker: Broker,
        client: String,
        topic: String,
    },
    Modbus(modbus::Address),
    OpcUa(opcua::Address),
}

/// Each layer's name and parameters, from the top down.
fn layers(mut id: &str) -> Result<Vec<(&str, &str)>, String> {
    let mut layers = Vec::new();
    while !id.is_empty() {
        let (name, rest) = id.split_once('[').ok_or("an ID reads like `layer[parameters]`")?;
        let mut depth = 1;
        let closes = |c| {
            depth += i32::from(c == '[') - i32::from(c == ']');
            depth == 0
        };
        let (parameters, rest) = rest.split_once(closes).ok_or("a `]` is missing")?;
        layers.push((name.trim(), parameters));
        id = rest.trim_start().strip_prefix('.').unwrap_or(rest).trim();
    }
    Ok(layers)
}

fn ip(encoding: Encoding, parameters: &str) -> Result<Address, String> {
    let (address, interface) = parameters.split_once('@').map_or((parameters, None), |own| (own.0, Some(own.1)));
    let interface =
        interface.map(|own| own.trim().parse().map_err(|_| "an interface is named by its IPv4 address")).transpose()?;
    let (host, port) = address.rsplit_once(':').ok_or_else(|| format!("`{address}` is not of the form HOST:PORT"))?;
    Ok(Address::Ip { encoding, socket: Socket::new(host, port)?, interface })
}

fn mqtt(encoding: Encoding, parameters: &str, kind: Kind) -> Result<Address, String> {
    let [broker, client, topic] = parameters.split(',').map(str::trim).collect::<Vec<_>>()[..] else {
        return Err("MQTT's parameters are a broker, a client's name and a topic, with commas between".to_owned());
    };
    let (broker, levels) = (Broker::parse(broker)?, topic.split('/').collect::<Vec<_>>());
    let misplaced = |(at, level): (usize, &&str)| {
        let wildcard = *level == "+" || *level == "#" && at + 1 == levels.len();
        level.contains(['+', '#']) && !(wildcard && kind.is_sink())
    };
    if !kind.is_source() && !kind.is_sink() {
        return Err("MQTT is for PUBLISH and SUBSCRIBE".to_owned());
    } else if topic.is_empty() || topic.contains(char::is_control) || levels.iter().enumerate().any(misplaced) {
        return Err(format!("`{topic}` is no topic to {}", if kind.is_sink() { "subscribe to" } else { "publish on" }));
    }
    Ok(Address::Mqtt { encoding, broker, client: client.to_owned(), topic: topic.to_owned() })
}

impl Address {
    /// Whether it names every place that `other` writes to.
    pub fn covers(&self, other: &Address) -> bool {
        match (self, other) {
            (Address::Modbus(own), Address::Modbus(other)) => {
                other.writes.iter().all(|span| own.writes_to(other, *span).any(|own| own.contains(*span)))
            }
            _ => self == other,
        }
    }

    /// Whether it names any.
    pub fn overlaps(&self, other: &Address) -> bool {
        match (self, other) {
            (Address::Modbus(own), Address::Modbus(other)) => {
                other.writes.iter().any(|span| own.writes_to(other, *span).next().is_some())
            }
            (Address::OpcUa(own), Address::OpcUa(other)) => {
                own.endpoint == other.endpoint && own.nodes.iter().any(|node| other.nodes.contains(node))
            }
            _ => self == other,
        }
    }

    /// An ID with all its layers, for a block that exchanges this.
    pub fn parse(id: &str, shape: &Shape) -> Result<Address, String> {
        let encoding = |name: &str| {
            let encoding = if name == "raw" { Encoding::Text } else { Encoding::Asn1 };
            encoding.carries(shape).map(|()| encoding)
        };
        match layers(id.trim())?[..] {
            [] => Err("it has no ID".to_owned()),
            [("loc", _)] if matches!(shape.kind, Kind::Client | Kind::Server) => {
                Err("local communication is for PUBLISH and SUBSCRIBE".to_owned())
            }
            [("loc", group)] => Ok(Address::Local(group.to_owned())),
            [(top @ ("fbdk" | "raw"), _), ("ip", parameters)] => ip(encoding(top)?, parameters),
            [(top @ ("fbdk" | "raw"), _), ("mqtt", parameters)] => mqtt(encoding(top)?, parameters, shape.kind),
            [("modbus", parameters)] => modbus::Address::parse(parameters, shape).map(Address::Modbus),
            [("opc_ua", parameters)] => opcua::Address::parse(parameters, shape).map(Address::OpcUa),
            [(bottom @ ("ip" | "mqtt"), _)] => Err(format!("write `fbdk[].` or `raw[].` before `{bottom}`")),
            ref others => Err(format!(
                "there is no driver for `{}`; there are loc, fbdk.ip, raw.ip, fbdk.mqtt, raw.mqtt, modbus and opc_ua",
                others.iter().map(|own| own.0).collect::<Vec<_>>().join(".")
            )),
        }
    }
}
