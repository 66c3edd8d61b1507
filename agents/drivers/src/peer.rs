//! Which channels share a connection.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};

use waterbear_field::modbus::Serial;
use waterbear_field::opcua::Endpoint;
use waterbear_field::{Address, Broker, Kind, Socket};

use crate::channel::Channel;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Peer {
    UdpSender(Socket, Option<Ipv4Addr>),
    UdpReceiver(Socket, Option<Ipv4Addr>),
    /// With its block, since nothing says whose reply is whose.
    TcpClient(Socket, std::sync::Arc<str>),
    TcpServer(Socket),
    /// With the unit, whose link is its own although a gateway's units share a connection.
    Modbus(Socket, u8),
    /// With the client's name.
    Mqtt(Broker, String),
    OpcUaClient(Endpoint),
    OpcUaServer,
}

impl Peer {
    /// `None` for local communication.
    pub(crate) fn of(channel: &Channel) -> Option<Peer> {
        Some(match channel.address.clone() {
            Address::Local(_) => return None,
            Address::Ip { socket, interface, .. } => match channel.shape.kind {
                Kind::Publish | Kind::Output => Peer::UdpSender(socket, interface),
                Kind::Subscribe | Kind::Input => Peer::UdpReceiver(socket, interface),
                Kind::Client => Peer::TcpClient(socket, channel.block.clone()),
                Kind::Server => Peer::TcpServer(socket),
            },
            Address::Modbus(address) => Peer::Modbus(address.server, address.unit),
            Address::Mqtt { broker, client, .. } => Peer::Mqtt(broker, client),
            Address::OpcUa(address) => address.endpoint.map_or(Peer::OpcUaServer, Peer::OpcUaClient),
        })
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Peer::UdpSender(socket, _) | Peer::UdpReceiver(socket, _) => write!(out, "udp://{socket}"),
            Peer::TcpClient(socket, _) | Peer::TcpServer(socket) => write!(out, "tcp://{socket}"),
            Peer::Modbus(socket, unit) if let Some(line) = Serial::of(socket) => {
                write!(out, "modbus://{}/{unit}", line.device)
            }
            Peer::Modbus(socket, unit) => write!(out, "modbus://{socket}/{unit}"),
            Peer::Mqtt(broker, _) => broker.fmt(out),
            Peer::OpcUaClient(endpoint) => endpoint.fmt(out),
            Peer::OpcUaServer => out.write_str(crate::settings::SERVER),
        }
    }
}

/// IPv4 if the host has it, which is all that FORTE listens on.
pub(crate) async fn resolve(Socket { host, port }: &Socket) -> std::io::Result<SocketAddr> {
    let addresses = tokio::net::lookup_host((&**host, *port)).await?;
    addresses.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| std::io::Error::other(format!("{host} has no address")))
}

/// FORTE listens on every interface whatever the host, and its manual writes `localhost` for that. Here an address of
/// this machine is taken at its word.
pub(crate) fn listen<T>(
    Socket { host, port }: &Socket,
    bind: impl Fn(SocketAddr) -> std::io::Result<T>,
) -> std::io::Result<T> {
    match host.parse().map(|address| bind(SocketAddr::new(address, *port))) {
        Ok(Err(error)) if error.kind() == std::io::ErrorKind::AddrNotAvailable => {}
        Ok(bound) => return bound,
        Err(_) => {}
    }
    bind((Ipv4Addr::UNSPECIFIED, *port).into())
}
