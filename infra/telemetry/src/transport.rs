//! OTLP over HTTP, from threads that have no runtime of their own.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use hyper_rustls::{ConfigBuilderExt, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use opentelemetry_http::hyper::HyperClient;
use opentelemetry_http::{Bytes, HttpClient, HttpError, Request, Response};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio::runtime::Handle;

#[derive(Debug)]
pub(crate) struct Transport {
    client: HyperClient<HttpsConnector<HttpConnector>>,
    runtime: Handle,
}

impl Transport {
    /// It trusts the authorities in the file `certificates`, or else the system's.
    pub(crate) fn new(runtime: Handle, certificates: Option<String>, limit: Duration) -> anyhow::Result<Transport> {
        #[allow(deprecated, reason = "it is the provider that the cluster uses")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let (builder, mut roots) = (
            ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?,
            RootCertStore::empty(),
        );
        let builder = match certificates {
            Some(path) => {
                let read = CertificateDer::pem_file_iter(&path).with_context(|| format!("cannot read {path}"))?;
                anyhow::ensure!(roots.add_parsable_certificates(read.flatten()).0 > 0, "{path} holds no certificate");
                builder.with_root_certificates(roots)
            }
            None => builder.clone().with_native_roots().unwrap_or_else(|_| builder.with_root_certificates(roots)),
        };
        let connector = HttpsConnectorBuilder::new().with_tls_config(builder.with_no_client_auth()).https_or_http();
        Ok(Transport { client: HyperClient::new(connector.enable_http1().build(), limit, None), runtime })
    }
}

#[tonic::async_trait]
impl HttpClient for Transport {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let client = self.client.clone();
        self.runtime.spawn(async move { client.send_bytes(request).await }).await?
    }
}
