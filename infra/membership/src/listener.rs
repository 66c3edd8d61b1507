//! Accepts connections, and brings their calls to the gate.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::{Arc, Weak};
use std::time::Duration;

use hyper::server::conn::http2::Builder;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};
use tokio_rustls::TlsAcceptor;
use tonic::body::Body;

use crate::gate::Gate;
use crate::tls::{CONNECT_TIMEOUT, Guarded, KEEP_ALIVE, Tls, peer_key};
use crate::usage::{Allowance, Usage};

const MAX_CONNECTIONS: usize = 4096;
/// Of those, the ones that have not shown a member's key, and for how long each may stay.
const MAX_STRANGERS: usize = 256;
const STRANGER_TIME: Duration = Duration::from_secs(15);
const MAX_STREAMS: u32 = 4096;
/// After the system has refused a connection, as for lack of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Accepts connections for ever, and brings their calls to the gate. A new connection takes the place of the oldest
/// stranger's, so that idle ones keep no member out.
pub async fn listen(listener: TcpListener, tls: Arc<Tls>, gate: Arc<Gate>) -> anyhow::Result<()> {
    let (mut strangers, mut connections) = (VecDeque::<(AbortHandle, Weak<()>)>::new(), JoinSet::new());
    let usage = Arc::new(Usage::default());
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        strangers.retain(|(_, stranger)| stranger.strong_count() > 0);
        strangers.drain(..(strangers.len() + 1).saturating_sub(MAX_STRANGERS)).for_each(|(oldest, _)| oldest.abort());
        let acceptor = tls.acceptor().ok_or_else(|| anyhow::anyhow!("a member that listens needs a certificate"))?;
        if connections.len() < MAX_CONNECTIONS {
            let stranger = Arc::new(());
            let weak = Arc::downgrade(&stranger);
            strangers.push_back((
                connections.spawn(converse(socket, acceptor, gate.clone(), usage.clone(), stranger)),
                weak,
            ));
        }
    }
}

/// It holds `stranger` until it counts as one of a member's connections.
async fn converse(socket: TcpStream, acceptor: TlsAcceptor, gate: Arc<Gate>, usage: Arc<Usage>, stranger: Arc<()>) {
    let (deadline, _) = (Instant::now() + STRANGER_TIME, socket.set_nodelay(true));
    let stream = match timeout_at(deadline, acceptor.accept(socket).into_fallible()).await {
        Ok(Ok(stream)) => stream,
        Ok(Err((error, mut socket))) => {
            tracing::debug!("a connection was refused: {error}");
            // Closing with bytes unread would reset the connection, and lose the alert that says why.
            return drop(timeout(CONNECT_TIMEOUT, tokio::io::copy(&mut socket, &mut tokio::io::sink())).await);
        }
        Err(_) => return,
    };
    let (key, mut views) = (peer_key(stream.get_ref().1), gate.peers.views());
    let (stream, shown) = (TokioIo::new(Guarded::new(stream, key.clone(), views.clone())), key.clone());
    let service = hyper::service::service_fn(move |request: http::Request<hyper::body::Incoming>| {
        let (gate, key) = (gate.clone(), shown.clone());
        async move { Ok::<_, Infallible>(gate.serve(key.as_deref(), request.map(Body::new)).await) }
    });
    let mut builder = Builder::new(TokioExecutor::new());
    builder.timer(TokioTimer::new()).keep_alive_interval(4 * KEEP_ALIVE).max_concurrent_streams(MAX_STREAMS);
    let overstayed = async {
        let listed = views.wait_for(|view| key.as_ref().is_some_and(|key| view.holder(key).is_some()));
        // Only the member is kept, or each connection would hold on to a whole roster.
        let member = timeout_at(deadline, listed).await.ok().and_then(|view| view.ok()?.holder(key.as_ref()?).cloned());
        if let Some(Ok(_counted)) = member.map(|member| usage.open(&member.name, Allowance::CONNECTIONS)) {
            drop(stranger);
            std::future::pending().await
        }
        sleep_until(deadline).await;
    };
    tokio::select! { _ = builder.serve_connection(stream, service) => {}, () = overstayed => {} }
}
