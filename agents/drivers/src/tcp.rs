//! CLIENT and SERVER over TCP. Nothing is dropped: while its block is behind, a connection is not read.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use waterbear_field::{Socket, Undecoded};
use waterbear_st::Value;

use crate::channel::{Channel, Report, Status};
use crate::line::{Channels, Driver, Failure, PATIENCE, Reply};
use crate::peer::{listen, resolve};
use crate::settings::Settings;

const MAX_MESSAGE: usize = 1 << 20;
const READ_BYTES: usize = 16 << 10;
/// How soon to look again whether the block has caught up.
const PAUSE: Duration = Duration::from_millis(1);

/// A peer that has vanished without a word is noticed within about twice [`PATIENCE`].
fn tune(stream: &TcpStream) -> std::io::Result<()> {
    let keepalive = TcpKeepalive::new().with_time(PATIENCE).with_interval(Duration::from_secs(1));
    #[cfg(target_os = "linux")]
    SockRef::from(stream).set_tcp_user_timeout(Some(2 * PATIENCE))?;
    SockRef::from(stream).set_tcp_keepalive(&keepalive)?;
    stream.set_nodelay(true)
}

pub(crate) async fn connect(socket: &Socket) -> Result<TcpStream, String> {
    let connected = async {
        let stream = TcpStream::connect(resolve(socket).await?).await?;
        tune(&stream).map(|()| stream)
    };
    connected.await.map_err(|error: std::io::Error| error.to_string())
}

pub(crate) struct Connection {
    stream: TcpStream,
    bytes: Vec<u8>,
    /// How many of those have been decoded.
    decoded: usize,
    /// The rest may hold a whole message.
    behind: bool,
}

impl Connection {
    fn new(stream: TcpStream) -> Connection {
        Connection { stream, bytes: Vec::new(), decoded: 0, behind: false }
    }
}

impl Driver for Connection {
    type Target = Socket;
    /// Whether the peer is still there.
    type Work = std::io::Result<bool>;

    async fn connect(socket: &Socket, _: &Settings) -> Result<Self, String> {
        connect(socket).await.map(Connection::new)
    }

    async fn send(&mut self, channel: &Arc<Channel>, values: &[Value], _: Channels<'_>) -> Reply {
        Ok(self.stream.write_all(&channel.encoding().encode(values)).await.map(|()| None)?)
    }

    async fn wait(&mut self, all: Channels<'_>) -> Self::Work {
        while all.last().is_none_or(|channel| channel.is_full()) {
            tokio::time::sleep(PAUSE).await;
        }
        if self.behind {
            tokio::task::coop::consume_budget().await;
            return Ok(true);
        }
        self.bytes.drain(..std::mem::take(&mut self.decoded));
        self.bytes.reserve(READ_BYTES);
        Ok(self.stream.read_buf(&mut self.bytes).await? > 0)
    }

    /// Takes one message.
    async fn work(&mut self, open: Self::Work, all: Channels<'_>) -> Result<(), String> {
        open.map_err(|error| error.to_string())?.then_some(()).ok_or("the peer has closed the connection")?;
        let (Some(channel), rest) = (all.last(), &self.bytes[self.decoded..]) else { return Ok(()) };
        let (report, used) = match channel.encoding().decode_first(rest, &channel.shape.received) {
            Ok((values, used)) => (Some(Report::Received(values)), used),
            Err(Undecoded::Incomplete) if rest.len() > MAX_MESSAGE => {
                return Err("a message is longer than 1 MiB".to_owned());
            }
            Err(Undecoded::Incomplete) => (None, 0),
            // Nothing marks where the next message starts, so that is taken to be with the next bytes that come.
            Err(Undecoded::Unfit(cause)) => (Some(Report::Failed(Status::DataTypeError, Some(cause))), rest.len()),
        };
        (self.decoded, self.behind) = (self.decoded + used, used > 0 && used < rest.len());
        report.into_iter().for_each(|report| channel.report(report));
        Ok(())
    }
}

/// It has one client at a time, and turns others away.
pub(crate) struct Server {
    listener: TcpListener,
    client: Option<Connection>,
}

pub(crate) enum Arrival {
    Client(std::io::Result<TcpStream>),
    Bytes(std::io::Result<bool>),
}

impl Driver for Server {
    type Target = Socket;
    type Work = Arrival;

    async fn connect(socket: &Socket, _: &Settings) -> Result<Self, String> {
        let listener = listen(socket, |address| {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(cfg!(unix))?;
            socket.bind(address)?;
            socket.listen(8)
        });
        Ok(Server { listener: listener.map_err(|error| error.to_string())?, client: None })
    }

    async fn attach(&mut self, _: &Arc<Channel>, others: Channels<'_>) -> Reply {
        let other = others.iter().find(|channel| !channel.superseded.load(Relaxed));
        other.map_or(Ok(None), |channel| {
            Err(Failure::Refused(Status::InvalidId, format!("{} serves this address", channel.block)))
        })
    }

    /// Like FORTE's, it does not tell its block of clients that come and go.
    async fn send(&mut self, channel: &Arc<Channel>, values: &[Value], all: Channels<'_>) -> Reply {
        let Some(client) = &mut self.client else { return Ok(None) };
        if !matches!(tokio::time::timeout(PATIENCE / 2, client.send(channel, values, all)).await, Ok(Ok(_))) {
            self.client = None;
        }
        Ok(None)
    }

    async fn wait(&mut self, all: Channels<'_>) -> Arrival {
        let bytes = async {
            let Some(client) = &mut self.client else { return std::future::pending().await };
            client.wait(all).await
        };
        // A client that has left is noticed before its successor is looked at.
        tokio::select! {
            biased;
            open = bytes => Arrival::Bytes(open),
            accepted = self.listener.accept() => Arrival::Client(accepted.map(|connection| connection.0)),
        }
    }

    async fn work(&mut self, arrival: Arrival, all: Channels<'_>) -> Result<(), String> {
        match (arrival, &mut self.client) {
            (Arrival::Client(Ok(stream)), None) => self.client = tune(&stream).ok().map(|()| Connection::new(stream)),
            (Arrival::Client(Err(_)), _) => tokio::time::sleep(PAUSE).await,
            (Arrival::Bytes(open), Some(client)) => {
                let gone = client.work(open, all).await.is_err();
                self.client.take_if(|_| gone);
            }
            _ => {}
        }
        Ok(())
    }
}
