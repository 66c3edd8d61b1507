//! PUBLISH and SUBSCRIBE over UDP, unicast or multicast. A datagram is one message.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use socket2::{Domain, Type};
use tokio::net::UdpSocket;
use waterbear_field::Socket;
use waterbear_st::Value;

use crate::channel::{Channel, Status};
use crate::line::{Channels, Driver, Failure, Reply};
use crate::peer::{listen, resolve};
use crate::settings::Settings;

const MAX_DATAGRAM: usize = 65_507;
/// Asked of the system, which may give less.
const RECEIVE_BUFFER: usize = 1 << 20;

fn bind(address: SocketAddr, prepare: impl Fn(&socket2::Socket) -> std::io::Result<()>) -> std::io::Result<UdpSocket> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    prepare(&socket)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    UdpSocket::from_std(socket.into())
}

pub(crate) struct Sender(UdpSocket, SocketAddr);

impl Driver for Sender {
    type Target = (Socket, Option<Ipv4Addr>);
    type Work = ();

    async fn connect((socket, interface): &Self::Target, _: &Settings) -> Result<Self, String> {
        let peer = resolve(socket).await.map_err(|error| error.to_string())?;
        let any: IpAddr = if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let bound = bind((any, 0).into(), |socket| {
            interface.map_or(Ok(()), |interface| socket.set_multicast_if_v4(&interface))
        });
        Ok(Sender(bound.map_err(|error| error.to_string())?, peer))
    }

    async fn send(&mut self, channel: &Arc<Channel>, values: &[Value], _: Channels<'_>) -> Reply {
        let bytes = channel.encoding().encode(values);
        if bytes.len() > MAX_DATAGRAM {
            return Err(Failure::Refused(Status::SendFailed, format!("{} bytes do not fit a datagram", bytes.len())));
        }
        Ok(self.0.send_to(&bytes, self.1).await.map(|_| None)?)
    }

    async fn wait(&mut self, _: Channels<'_>) {
        std::future::pending().await
    }

    async fn work(&mut self, (): (), _: Channels<'_>) -> Result<(), String> {
        Ok(())
    }
}

pub(crate) struct Receiver(UdpSocket, Vec<u8>);

impl Driver for Receiver {
    type Target = (Socket, Option<Ipv4Addr>);
    type Work = std::io::Result<usize>;

    async fn connect((socket, interface): &Self::Target, _: &Settings) -> Result<Self, String> {
        let bound = match socket.host.parse().ok().filter(Ipv4Addr::is_multicast) {
            // Bound to its group, it does not get what goes to others on the same port. Only Unix allows that.
            Some(group) => bind((if cfg!(unix) { group } else { Ipv4Addr::UNSPECIFIED }, socket.port).into(), |udp| {
                udp.set_reuse_address(true)?;
                udp.set_recv_buffer_size(RECEIVE_BUFFER)?;
                udp.join_multicast_v4(&group, &interface.unwrap_or(Ipv4Addr::UNSPECIFIED))
            }),
            None => listen(socket, |address| bind(address, |udp| udp.set_recv_buffer_size(RECEIVE_BUFFER))),
        };
        Ok(Receiver(bound.map_err(|error| error.to_string())?, vec![0; 1 << 16]))
    }

    async fn send(&mut self, _: &Arc<Channel>, _: &[Value], _: Channels<'_>) -> Reply {
        Err(Failure::Refused(Status::SendFailed, "a subscriber cannot send".to_owned()))
    }

    async fn wait(&mut self, _: Channels<'_>) -> Self::Work {
        self.0.recv(&mut self.1).await
    }

    async fn work(&mut self, received: Self::Work, all: Channels<'_>) -> Result<(), String> {
        let bytes = &self.1[..received.map_err(|error| error.to_string())?];
        all.iter().for_each(|channel| channel.deliver(bytes));
        Ok(())
    }
}
