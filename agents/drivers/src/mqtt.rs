//! An MQTT 3.1.1 client, with a clean session and QoS 0 as in FORTE.

use std::sync::Arc;
use std::time::Duration;

use rumqttc::{
    AsyncClient, ConnectionError, Event, MqttOptions, Outgoing, Packet, QoS, SubscribeReasonCode, TlsConfiguration,
    Transport,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use waterbear_field::{Address, Broker};
use waterbear_st::Value;

use crate::channel::{Channel, Status};
use crate::line::{Channels, Driver, Failure, Reply};
use crate::settings::{Access, Settings};

const MAX_PACKET: usize = 1 << 20;
/// A broker that is silent for twice this long counts as lost.
const KEEP_ALIVE: Duration = Duration::from_secs(5);
/// Packets that wait between the socket and the driver.
const BACKLOG: usize = 8;

pub(crate) struct Mqtt {
    client: AsyncClient,
    events: mpsc::Receiver<Result<Event, String>>,
    /// The library's loop must not be cancelled halfway, so it has a task, which ends with this.
    _task: JoinSet<()>,
}

fn topic(channel: &Channel) -> &str {
    if let Address::Mqtt { topic, .. } = &channel.address { topic } else { "" }
}

fn matches(filter: &str, topic: &str) -> bool {
    let mut levels = topic.split('/');
    let reserved = topic.starts_with('$') && filter.starts_with(['+', '#']);
    let fit = filter
        .split('/')
        .all(|wanted| wanted == "#" || levels.next().is_some_and(|level| wanted == "+" || wanted == level));
    fit && !reserved && (filter.ends_with('#') || levels.next().is_none())
}

fn certificates(path: &std::path::Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    all.ok().filter(|found| !found.is_empty()).ok_or_else(|| format!("{} holds no certificate in PEM", path.display()))
}

/// Without any that the device is told to trust, the system's authorities count.
fn tls(access: &Access) -> Result<ClientConfig, String> {
    let mut roots = RootCertStore::empty();
    for path in &access.trust {
        roots.add_parsable_certificates(certificates(path)?);
    }
    if access.trust.is_empty() {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    #[allow(deprecated, reason = "it is the provider that the cluster uses")]
    let builder = ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let builder =
        builder.with_safe_default_protocol_versions().map_err(|error| error.to_string())?.with_root_certificates(roots);
    let Some((certificate, key)) = access.identity() else { return Ok(builder.with_no_client_auth()) };
    let key = PrivateKeyDer::from_pem_file(key).map_err(|_| format!("{} holds no key in PEM", key.display()))?;
    builder.with_client_auth_cert(certificates(certificate)?, key).map_err(|error| error.to_string())
}

/// The library's own texts may quote a packet.
fn describe(error: ConnectionError) -> String {
    match error {
        ConnectionError::Io(error) | ConnectionError::MqttState(rumqttc::StateError::Io(error)) => error.to_string(),
        ConnectionError::Tls(error) => format!("TLS fails: {error}"),
        ConnectionError::ConnectionRefused(code) => format!("the broker refuses this client ({code:?})"),
        ConnectionError::NetworkTimeout
        | ConnectionError::FlushTimeout
        | ConnectionError::MqttState(rumqttc::StateError::AwaitPingResp) => "the broker does not answer".to_owned(),
        ConnectionError::MqttState(rumqttc::StateError::ConnectionAborted) => {
            "the broker has closed the connection".to_owned()
        }
        ConnectionError::MqttState(rumqttc::StateError::Deserialization(rumqttc::Error::Io(error))) => {
            error.to_string()
        }
        _ => "a packet is malformed, unexpected or longer than 1 MiB".to_owned(),
    }
}

fn dispatch(event: &Event, all: Channels<'_>) {
    if let Event::Incoming(Packet::Publish(message)) = event {
        let wanted =
            all.iter().filter(|channel| channel.shape.kind.is_sink() && matches(topic(channel), &message.topic));
        wanted.for_each(|channel| channel.deliver(&message.payload));
    }
}

impl Mqtt {
    async fn next(&mut self) -> Result<Event, String> {
        self.events.recv().await.unwrap_or_else(|| Err("its driver has failed".to_owned()))
    }

    /// Messages that come before the awaited event are delivered.
    async fn until<T>(&mut self, all: Channels<'_>, awaited: impl Fn(&Event) -> Option<T>) -> Result<T, Failure> {
        loop {
            let event = self.next().await.map_err(Failure::Lost)?;
            dispatch(&event, all);
            if let Some(found) = awaited(&event) {
                return Ok(found);
            }
        }
    }
}

impl Driver for Mqtt {
    type Target = (Broker, String);
    type Work = Result<Event, String>;

    async fn connect((broker, name): &Self::Target, settings: &Settings) -> Result<Self, String> {
        let (access, mut options) =
            (settings.access(&broker.to_string()), MqttOptions::new(name, &broker.socket.host, broker.socket.port));
        options.set_keep_alive(KEEP_ALIVE).set_max_packet_size(MAX_PACKET, 2 * MAX_PACKET);
        if let Some((user, password)) = access.login()? {
            options.set_credentials(user, password);
        }
        if broker.tls {
            options.set_transport(Transport::Tls(TlsConfiguration::Rustls(Arc::new(tls(&access)?))));
        }
        let ((client, mut connection), (sender, events)) = (AsyncClient::new(options, BACKLOG), mpsc::channel(BACKLOG));
        connection.network_options.set_tcp_nodelay(true);
        connection.poll().await.map_err(describe)?;
        let mut _task = JoinSet::new();
        _task.spawn(async move {
            loop {
                let event = connection.poll().await.map_err(describe);
                if event.is_err() | sender.send(event).await.is_err() {
                    break;
                }
            }
        });
        Ok(Mqtt { client, events, _task })
    }

    async fn attach(&mut self, channel: &Arc<Channel>, others: Channels<'_>) -> Reply {
        if !channel.shape.kind.is_sink() {
            return Ok(None);
        }
        // A loop that has ended says why in its last event.
        let _ = self.client.subscribe(topic(channel), QoS::AtMostOnce).await;
        let granted = |event: &Event| match event {
            Event::Incoming(Packet::SubAck(answer)) => {
                Some(!answer.return_codes.contains(&SubscribeReasonCode::Failure))
            }
            _ => None,
        };
        let refusal =
            || Failure::Refused(Status::InvalidId, format!("the broker refuses the topic {}", topic(channel)));
        self.until(others, granted).await?.then_some(None).ok_or_else(refusal)
    }

    async fn detach(&mut self, channel: &Arc<Channel>, others: Channels<'_>) -> Reply {
        if channel.shape.kind.is_sink()
            && !others.iter().any(|other| other.shape.kind.is_sink() && topic(other) == topic(channel))
        {
            let _ = self.client.unsubscribe(topic(channel)).await;
            self.until(others, |event| matches!(event, Event::Outgoing(Outgoing::Unsubscribe(_))).then_some(()))
                .await?;
        }
        Ok(None)
    }

    async fn send(&mut self, channel: &Arc<Channel>, values: &[Value], all: Channels<'_>) -> Reply {
        let payload = channel.encoding().encode(values);
        if payload.len() > MAX_PACKET {
            return Err(Failure::Refused(Status::SendFailed, "a message is longer than 1 MiB".to_owned()));
        }
        let _ = self.client.publish(topic(channel), QoS::AtMostOnce, false, payload).await;
        self.until(all, |event| matches!(event, Event::Outgoing(Outgoing::Publish(_))).then_some(None)).await
    }

    async fn wait(&mut self, _: Channels<'_>) -> Self::Work {
        self.next().await
    }

    async fn work(&mut self, event: Self::Work, all: Channels<'_>) -> Result<(), String> {
        event.map(|event| dispatch(&event, all))
    }

    /// The broker closes the connection once it has read everything.
    async fn close(mut self) {
        let _ = self.client.disconnect().await;
        while self.next().await.is_ok() {}
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn wildcards_stand_for_levels() {
        let fit = [
            ("a/b", "a/b"),
            ("a/+", "a/b"),
            ("a/#", "a"),
            ("a/#", "a/b/c"),
            ("+/+", "/b"),
            ("#", "ä"),
            ("$a/#", "$a/b"),
        ];
        let unfit = [("a", "a/b"), ("a/b", "a"), ("a/+", "a"), ("a/+", "a/b/c"), ("a/#", "b"), ("#", "$SYS/a")];
        assert!(fit.iter().all(|(filter, topic)| super::matches(filter, topic)));
        assert!(!unfit.iter().any(|(filter, topic)| super::matches(filter, topic)));
    }
}
