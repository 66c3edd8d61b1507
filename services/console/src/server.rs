//! HTTP with bounds on connections and time.

use std::convert::Infallible;
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use hyper::server::conn::http1::Builder;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

/// These share the process's file descriptors with the plant.
const MAX_CONNECTIONS: usize = 128;
const HEADER_LIMIT: Duration = Duration::from_secs(10);
const MAX_HEADER_BYTES: usize = 64 << 10;
/// After this, a connection is closed as soon as it is idle, and then in any case.
const CONNECTION_LIMIT: Duration = Duration::from_secs(60);
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub(crate) async fn serve(listener: TcpListener, router: Router) -> Infallible {
    let mut connections = JoinSet::new();
    loop {
        while connections.try_join_next().is_some() {}
        if connections.len() >= MAX_CONNECTIONS {
            connections.join_next().await;
        }
        let Ok((socket, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let mut builder = Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(HEADER_LIMIT).max_buf_size(MAX_HEADER_BYTES);
        let connection = builder.serve_connection(TokioIo::new(socket), TowerToHyperService::new(router.clone()));
        connections.spawn(async {
            tokio::pin!(connection);
            if timeout(CONNECTION_LIMIT, &mut connection).await.is_err() {
                connection.as_mut().graceful_shutdown();
                let _ = timeout(CONNECTION_LIMIT, connection).await;
            }
        });
    }
}

/// Serves this process's metrics at `/metrics`, and the probes `/livez` and `/readyz`, to anyone who can reach it.
pub async fn serve_metrics(listener: TcpListener) -> Infallible {
    let page = async || {
        ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], waterbear_telemetry::metrics::exposition())
    };
    let ready = async || match waterbear_telemetry::metrics::is_ready() {
        true => (StatusCode::OK, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n"),
    };
    let router = Router::new().route("/metrics", get(page)).route("/readyz", get(ready));
    serve(listener, router.route("/livez", get(async || "alive\n"))).await
}
