//! An MQTT 3.1.1 client, with a clean session and QoS 0 as in FORTE.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rumqttc::{
    AsyncClient, ConnectionError, Event, MqttOptions, Outgoing, Packet, Publish, QoS, SubscribeReasonCode,
    TlsConfiguration, Transport,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use waterbear_field::{Address, Broker};
use waterbear_st::Value;

use crate::channel::{Channel, Status};
use crate::line::{Channels, Driver, Failure, PATIENCE, Reply};
use crate::settings::{Access, Settings};
use crate::topics::{cover, matches, union};

const MAX_PACKET: usize = 1 << 20;
/// A broker that is silent for twice this long counts as lost.
const KEEP_ALIVE: Duration = Duration::from_secs(5);
/// Packets that wait between the socket and the driver.
const BACKLOG: usize = 8;
/// Messages that wait for a block whose subscription has not been answered.
const MAX_EARLY: usize = 4096;

pub(crate) struct Mqtt {
    client: AsyncClient,
    events: mpsc::Receiver<Result<Event, String>>,
    subscribed: Vec<String>,
    newcomers: Vec<Newcomer>,
    /// The last message, and how many copies of it may yet come.
    latest: Option<(Publish, usize)>,
    /// The library's loop must not be cancelled halfway, so it has a task, which ends with this.
    _task: JoinSet<()>,
}

fn topic(channel: &Channel) -> &str {
    if let Address::Mqtt { topic, .. } = &channel.address { topic } else { "" }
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

/// A block that has just subscribed.
struct Newcomer {
    channel: Arc<Channel>,
    since: Instant,
    /// The topics on which it has had a message, and so needs no retained one.
    topics: HashSet<String>,
    /// The messages that have come before it was attached.
    early: Vec<Publish>,
}

impl Mqtt {
    fn deliver_early(&mut self, all: Channels<'_>) {
        self.newcomers.retain(|newcomer| newcomer.since.elapsed() < PATIENCE || !newcomer.early.is_empty());
        for Newcomer { channel, early, .. } in &mut self.newcomers {
            if all.iter().any(|other| Arc::ptr_eq(other, channel)) {
                early.drain(..).for_each(|message| channel.deliver(&message.payload));
            }
        }
    }

    /// While a wider subscription takes the place of others, a message can come once for each.
    fn is_copy(&mut self, message: &Publish) -> bool {
        let subscriptions = self.subscribed.iter().filter(|filter| matches(filter, &message.topic)).count();
        match &mut self.latest {
            Some((latest, copies @ 1..)) if latest == message => {
                *copies -= 1;
                true
            }
            latest => {
                *latest = (subscriptions > 1).then(|| (message.clone(), subscriptions - 1));
                false
            }
        }
    }

    fn dispatch(&mut self, event: &Event, all: Channels<'_>) {
        self.deliver_early(all);
        let Event::Incoming(Packet::Publish(message)) = event else { return };
        if self.is_copy(message) {
            return;
        }
        let fits = |channel: &Channel| channel.shape.kind.is_sink() && matches(topic(channel), &message.topic);
        // Each subscription brings the retained messages again, and they are only for its own block.
        let is_replay = message.retain && !self.newcomers.is_empty();
        for Newcomer { channel, topics, early, .. } in self.newcomers.iter_mut().filter(|new| fits(&new.channel)) {
            let is_attached = all.iter().any(|other| Arc::ptr_eq(other, channel));
            match (topics.insert(message.topic.clone()) || !is_replay, is_attached) {
                (true, true) if is_replay => channel.deliver(&message.payload),
                (true, false) if early.len() < MAX_EARLY => early.push(message.clone()),
                (true, false) => _ = channel.dropped.fetch_add(1, Relaxed),
                _ => {}
            }
        }
        all.iter().filter(|channel| !is_replay && fits(channel)).for_each(|channel| channel.deliver(&message.payload));
    }

    async fn unsubscribe(&mut self, is_spare: impl Fn(&String) -> bool, all: Channels<'_>) -> Result<(), Failure> {
        while let Some(position) = self.subscribed.iter().position(&is_spare) {
            let _ = self.client.unsubscribe(&self.subscribed[position]).await;
            self.until(all, |event| matches!(event, Event::Incoming(Packet::UnsubAck(_))).then_some(())).await?;
            self.subscribed.remove(position);
        }
        self.latest = None;
        Ok(())
    }

    async fn next(&mut self) -> Result<Event, String> {
        self.events.recv().await.unwrap_or_else(|| Err("its driver has failed".to_owned()))
    }

    /// Messages that come before the awaited event are delivered.
    async fn until<T>(&mut self, all: Channels<'_>, awaited: impl Fn(&Event) -> Option<T>) -> Result<T, Failure> {
        loop {
            let event = self.next().await.map_err(Failure::Lost)?;
            self.dispatch(&event, all);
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
        Ok(Mqtt { client, events, subscribed: Vec::new(), newcomers: Vec::new(), latest: None, _task })
    }

    async fn attach(&mut self, channel: &Arc<Channel>, others: Channels<'_>) -> Reply {
        if !channel.shape.kind.is_sink() {
            return Ok(None);
        }
        let (filter, (topics, early)) = (cover(topic(channel), &self.subscribed), Default::default());
        self.newcomers.push(Newcomer { channel: channel.clone(), since: Instant::now(), topics, early });
        // A loop that has ended says why in its last event.
        let _ = self.client.subscribe(&filter, QoS::AtMostOnce).await;
        let is_new = !self.subscribed.contains(&filter);
        self.subscribed.extend(is_new.then(|| filter.clone()));
        let granted = |event: &Event| match event {
            Event::Incoming(Packet::SubAck(answer)) => {
                Some(!answer.return_codes.contains(&SubscribeReasonCode::Failure))
            }
            _ => None,
        };
        if !self.until(others, granted).await? {
            self.newcomers.retain(|newcomer| !Arc::ptr_eq(&newcomer.channel, channel));
            self.subscribed.pop_if(|_| is_new);
            return Err(Failure::Refused(Status::InvalidId, format!("the broker refuses the topic {filter}")));
        }
        self.unsubscribe(|other| *other != filter && union(&filter, other).is_some(), others).await.map(|()| None)
    }

    async fn detach(&mut self, channel: &Arc<Channel>, others: Channels<'_>) -> Reply {
        self.newcomers.retain(|newcomer| !Arc::ptr_eq(&newcomer.channel, channel));
        let listeners = || others.iter().filter(|other| other.shape.kind.is_sink());
        self.unsubscribe(|filter| listeners().all(|other| union(filter, topic(other)).is_none()), others).await?;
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

    async fn wait(&mut self, all: Channels<'_>) -> Self::Work {
        self.deliver_early(all);
        self.next().await
    }

    async fn work(&mut self, event: Self::Work, all: Channels<'_>) -> Result<(), String> {
        event.map(|event| self.dispatch(&event, all))
    }

    /// The broker closes the connection once it has read everything.
    async fn close(mut self) {
        let _ = self.client.disconnect().await;
        while self.next().await.is_ok() {}
    }
}
