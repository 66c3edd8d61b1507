//! An ID: layers of the form `name[parameters]`, with dots between them.

use std::fmt;
use std::net::Ipv4Addr;

use crate::encoding::Encoding;
use crate::terminal::{Kind, Shape};
use crate::{modbus, opcua};

/// A host and a port on a network.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Socket {
    /// The host's name or IP address, in lower case and without brackets.
    pub host: String,
    /// The port's number, which is never 0.
    pub port: u16,
}

impl Socket {
    pub(crate) fn new(host: &str, port: &str) -> Result<Socket, String> {
        let (host, port) = (host.trim(), port.trim());
        let number = port.parse().ok().filter(|port| *port > 0).ok_or_else(|| format!("`{port}` is no port"))?;
        let allowed = |c: char| c.is_ascii_alphanumeric() || ".-_:".contains(c);
        let host = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(host);
        (!host.is_empty() && host.chars().all(allowed)).then_some(()).ok_or_else(|| format!("`{host}` is no host"))?;
        Ok(Socket { host: host.to_lowercase(), port: number })
    }

    /// The part of a URL between its scheme and its path.
    pub(crate) fn of_url(authority: &str, port: &str) -> Result<Socket, String> {
        if authority.contains('@') {
            return Err("an ID is stored with the project, so credentials belong in the device's I/O file".to_owned());
        }
        let (host, port) =
            authority.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).unwrap_or((authority, port));
        Socket::new(host, port)
    }
}

impl fmt::Display for Socket {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Socket { host, port } = self;
        if host.contains(':') { write!(out, "[{host}]:{port}") } else { write!(out, "{host}:{port}") }
    }
}

/// The address of an MQTT broker.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Broker {
    /// The broker's host and port.
    pub socket: Socket,
    /// Whether the connection uses TLS.
    pub tls: bool,
}

impl Broker {
    /// Reads a URL such as `tcp://host:1883` or `ssl://host`. The port is 1883 by default, or 8883 with TLS.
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

/// Where a block sends to or listens, as its ID says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    /// A group of blocks on one device.
    Local(String),
    /// A socket, which uses TCP for a client or a server, and otherwise UDP.
    Ip {
        /// How values become bytes.
        encoding: Encoding,
        /// The host and port to send to or listen on.
        socket: Socket,
        /// The interface for multicast, if the ID names one.
        interface: Option<Ipv4Addr>,
    },
    /// A topic on an MQTT broker.
    Mqtt {
        /// How values become bytes.
        encoding: Encoding,
        /// The broker to connect to.
        broker: Broker,
        /// The name that the client gives to the broker.
        client: String,
        /// The topic, which may hold wildcards for a block that only receives.
        topic: String,
    },
    /// Coils and registers of a Modbus server.
    Modbus(modbus::Address),
    /// Nodes of an OPC UA server.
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
    let (address, interface) =
        parameters.split_once('@').map_or((parameters, None), |(address, interface)| (address, Some(interface)));
    let interface = interface
        .map(|interface| interface.trim().parse().map_err(|_| "an interface is named by its IPv4 address"))
        .transpose()?;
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
    /// Whether this address names every place that `other` writes to.
    pub fn covers(&self, other: &Address) -> bool {
        match (self, other) {
            (Address::Modbus(address), Address::Modbus(other)) => {
                other.writes.iter().all(|span| address.writes_to(other, *span).any(|written| written.contains(*span)))
            }
            (Address::OpcUa(address), Address::OpcUa(other)) => {
                (address.action, &address.endpoint) == (other.action, &other.endpoint)
                    && other.nodes.iter().all(|node| address.nodes.contains(node))
            }
            _ => self == other,
        }
    }

    /// Whether this address names any place that `other` writes to.
    pub fn overlaps(&self, other: &Address) -> bool {
        match (self, other) {
            (Address::Modbus(address), Address::Modbus(other)) => {
                other.writes.iter().any(|span| address.writes_to(other, *span).next().is_some())
            }
            (Address::OpcUa(address), Address::OpcUa(other)) => {
                address.endpoint == other.endpoint && address.nodes.iter().any(|node| other.nodes.contains(node))
            }
            _ => self == other,
        }
    }

    /// Reads an ID with all its layers, for a block that exchanges values of this shape.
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
                others.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(".")
            )),
        }
    }
}
