//! Reads, writes, calls and subscribes at another server, in one session.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::StreamExt;
use opcua::client::{ClientBuilder, DataChangeCallback, IdentityToken, Session, SessionActivity, SessionPollResult};
use opcua::core::sync::RwLock;
use opcua::crypto::SecurityPolicy;
use opcua::types::*;
use tokio::task::JoinSet;
use waterbear_field::opcua::{Action, Endpoint, Node};
use waterbear_st::{Type, Value};

use super::security::{POLICIES, Store, application_uri};
use super::subscription::Watchers;
use super::{MAX_CHANGES, MAX_CHUNKS, MAX_MESSAGE, address, given_id, refusal, variant};
use crate::channel::{Channel, Status};
use crate::line::{Channels, Driver, Failure, PATIENCE, Reply};
use crate::lock;
use crate::settings::{Access, Settings};

const KEEP_ALIVE: Duration = Duration::from_secs(1);
/// How often the server is asked to send changes.
const PUBLISHING: Duration = Duration::from_millis(20);
/// A session that a lost connection leaves behind ends after this many milliseconds.
const SESSION_TIMEOUT: u32 = 20_000;
/// The milliseconds after which the keys of a connection are renewed.
const CHANNEL_LIFETIME: u32 = 3_600_000;

/// What a channel has at the server.
struct Holding {
    channel: Arc<Channel>,
    /// For a method, its object and then itself.
    nodes: Vec<NodeId>,
    /// Its monitored items in the subscription.
    items: Vec<u32>,
}

pub(crate) struct Client {
    session: Arc<Session>,
    /// Runs the session, and gives the reason why that has ended.
    task: JoinSet<String>,
    holdings: Vec<Holding>,
    subscription: Option<u32>,
    watchers: Arc<Mutex<Watchers>>,
    _store: Store,
}

fn describe(status: StatusCode) -> String {
    match status {
        StatusCode::BadTimeout => "the server does not answer".to_owned(),
        StatusCode::BadCommunicationError | StatusCode::BadNotConnected => "the server cannot be reached".to_owned(),
        StatusCode::BadConnectionClosed | StatusCode::Good => "the server has closed the connection".to_owned(),
        _ => format!("the session fails with {status}"),
    }
}

/// With a certificate the connection is signed and encrypted, or there is none.
fn choose(offered: Vec<EndpointDescription>, access: &Access) -> Result<EndpointDescription, String> {
    let (mode, policies, lack) = match access.identity() {
        Some(_) => {
            (MessageSecurityMode::SignAndEncrypt, &POLICIES[..], "the server offers no encryption that is still sound")
        }
        None => (
            MessageSecurityMode::None,
            &[SecurityPolicy::None][..],
            "the server needs a certificate from the device's I/O file",
        ),
    };
    let rank = |endpoint: &EndpointDescription| {
        policies.iter().position(|policy| policy.to_uri() == endpoint.security_policy_uri.as_ref())
    };
    let fit = offered.into_iter().filter(|endpoint| endpoint.security_mode == mode && rank(endpoint).is_some());
    fit.max_by_key(rank).ok_or_else(|| lack.to_owned())
}

/// To cope with a server whose clock is wrong, the library shifts every time that it reads. A value must stay as it is.
fn unshift(variant: &mut Variant, context: &ContextOwned) {
    match variant {
        Variant::DateTime(time) => **time = **time + context.options().client_offset,
        Variant::Array(array) => array.values.iter_mut().for_each(|element| unshift(element, context)),
        _ => {}
    }
}

fn decode(mut variant: Variant, ty: &Type, context: &RwLock<ContextOwned>) -> Result<Value, String> {
    unshift(&mut variant, &context.read());
    variant::decode(&variant, ty)
}

fn value(data: &DataValue, ty: &Type, node: &Node, context: &RwLock<ContextOwned>) -> Result<Value, String> {
    let value = match (data.status(), &data.value) {
        (status, _) if status.is_bad() => Err(format!("the server says {status}")),
        (_, variant) => decode(variant.clone().unwrap_or_default(), ty, context),
    };
    value.map_err(|cause| format!("{node} cannot be read: {cause}"))
}

fn browse_path(names: &[(u16, String)]) -> BrowsePath {
    let step = |(namespace, name): &(u16, String)| RelativePathElement {
        reference_type_id: ReferenceTypeId::HierarchicalReferences.into(),
        is_inverse: false,
        include_subtypes: true,
        target_name: QualifiedName::new(*namespace, name),
    };
    BrowsePath {
        starting_node: ObjectId::RootFolder.into(),
        relative_path: RelativePath { elements: Some(names.iter().map(step).collect()) },
    }
}

impl Client {
    async fn ended(&mut self) -> String {
        self.task.join_next().await.and_then(Result::ok).unwrap_or_else(|| "its driver has failed".to_owned())
    }

    /// A request whose reply has `count` results.
    async fn ask<T>(
        &mut self,
        count: usize,
        request: impl Future<Output = Result<Vec<T>, Error>>,
    ) -> Result<Vec<T>, Failure> {
        let reply =
            tokio::select! { reply = request => reply, cause = self.ended() => return Err(Failure::Lost(cause)) };
        match reply.map_err(|error| error.status()) {
            Ok(results) if results.len() == count => Ok(results),
            Ok(_) => Err(Failure::Lost("a reply does not fit its request".to_owned())),
            Err(status @ (StatusCode::BadTimeout | StatusCode::BadConnectionClosed | StatusCode::BadNotConnected)) => {
                Err(Failure::Lost(describe(status)))
            }
            // If the session is at fault, its keep-alive ends it.
            Err(status) => Err(Failure::Refused(Status::ReceiveFailed, format!("the server says {status}"))),
        }
    }

    async fn browse(&mut self, names: &[(u16, String)], node: &Node) -> Result<NodeId, Failure> {
        if names.is_empty() {
            return Ok(ObjectId::RootFolder.into());
        }
        let session = self.session.clone();
        let results = self.ask(1, session.translate_browse_paths_to_node_ids(&[browse_path(names)])).await?;
        let found = results
            .into_iter()
            .filter(|result| result.status_code.is_good())
            .flat_map(|result| result.targets)
            .flatten()
            .next();
        found.map(|target| target.target_id.node_id).ok_or_else(|| refusal(format!("the server has no {node}")))
    }

    async fn find(&mut self, node: &Node) -> Result<NodeId, Failure> {
        match given_id(node)? {
            Some(given) if node.path.is_empty() => Ok(given),
            given => match self.browse(&node.path, node).await? {
                found if given.is_none_or(|given| given == found) => Ok(found),
                found => Err(refusal(format!("{node} has the identifier {found}"))),
            },
        }
    }

    async fn read(&mut self, channel: &Channel, nodes: &[NodeId]) -> Result<Vec<Value>, Failure> {
        let (session, wanted) = (self.session.clone(), Vec::from_iter(nodes.iter().cloned().map(ReadValueId::from)));
        let results = self.ask(nodes.len(), session.read(&wanted, TimestampsToReturn::Neither, 0.0)).await?;
        let values = results.iter().zip(&channel.shape.received).zip(&address(channel)?.nodes);
        let values: Result<_, _> =
            values.map(|((data, ty), node)| value(data, ty, node, session.encoding_context())).collect();
        values.map_err(|cause| Failure::Refused(Status::ReceiveFailed, cause))
    }

    async fn write(&mut self, channel: &Channel, nodes: &[NodeId], values: &[Value]) -> Result<(), Failure> {
        let write = |(node, value): (&NodeId, &Value)| WriteValue {
            node_id: node.clone(),
            attribute_id: AttributeId::Value as u32,
            index_range: NumericRange::None,
            value: DataValue::value_only(variant::encode(value)),
        };
        let (session, writes) = (self.session.clone(), Vec::from_iter(nodes.iter().zip(values).map(write)));
        let results = self.ask(nodes.len(), session.write(&writes)).await?;
        let failed = results.iter().zip(&address(channel)?.nodes).find(|outcome| !outcome.0.is_good());
        failed.map_or(Ok(()), |(status, node)| {
            Err(Failure::Refused(Status::ReceiveFailed, format!("{node} cannot be written: the server says {status}")))
        })
    }

    async fn call(&mut self, channel: &Channel, nodes: &[NodeId], values: &[Value]) -> Result<Vec<Value>, Failure> {
        let input_arguments = Some(values.iter().map(variant::encode).collect());
        let request = CallMethodRequest { object_id: nodes[0].clone(), method_id: nodes[1].clone(), input_arguments };
        let (session, types) = (self.session.clone(), &channel.shape.received);
        let result = self.ask(1, session.call(vec![request])).await?.remove(0);
        let values = match result.output_arguments.unwrap_or_default() {
            _ if !result.status_code.is_good() => Err(format!("the server says {}", result.status_code)),
            given if given.len() != types.len() => {
                Err(format!("it gives {} results, not {}", given.len(), types.len()))
            }
            given => given
                .into_iter()
                .zip(types)
                .map(|(output, ty)| decode(output, ty, session.encoding_context()))
                .collect(),
        };
        let method = &address(channel)?.nodes[0];
        values.map_err(|cause| Failure::Refused(Status::ReceiveFailed, format!("the call of {method} fails: {cause}")))
    }

    /// The session's one subscription, since servers limit their number.
    async fn subscription(&mut self) -> Result<u32, Failure> {
        if let Some(known) = self.subscription {
            return Ok(known);
        }
        let (session, watchers, context) = (self.session.clone(), self.watchers.clone(), self.session.context());
        let changed = DataChangeCallback::new(move |data, item| {
            lock(&watchers).hear(item.client_handle(), &data, |channel, at| {
                let node =
                    address(channel).ok().and_then(|address| address.nodes.get(at)).ok_or("it has no such node")?;
                value(&data, &channel.shape.received[at], node, &context)
            });
        });
        let created =
            async { session.create_subscription(PUBLISHING, 1500, 50, 0, 0, true, changed).await.map(|id| vec![id]) };
        let id = self.ask(1, created).await?[0];
        Ok(*self.subscription.insert(id))
    }

    /// `values` are what the nodes have now.
    async fn subscribe(&mut self, channel: &Arc<Channel>, nodes: &[NodeId], values: &[Value]) -> Result<(), Failure> {
        let (session, subscription) = (self.session.clone(), self.subscription().await?);
        let first = lock(&self.watchers).add(channel, values);
        let item = |(node, client_handle): (&NodeId, u32)| {
            let queue_size = MAX_CHANGES as u32;
            let parameters =
                MonitoringParameters { client_handle, queue_size, discard_oldest: true, ..Default::default() };
            MonitoredItemCreateRequest::new(node.clone().into(), MonitoringMode::Reporting, parameters)
        };
        let items = nodes.iter().zip(first..).map(item).collect();
        let results = self
            .ask(nodes.len(), session.create_monitored_items(subscription, TimestampsToReturn::Neither, items))
            .await?;
        let granted = results.iter().map(|item| &item.result).filter(|result| result.status_code.is_good());
        if granted.clone().any(|result| result.revised_queue_size == 1) {
            tracing::warn!(
                "the server keeps only the latest change for {}, and does not say when it drops one",
                channel.block
            );
        }
        let held = self.holdings.last_mut().into_iter();
        held.for_each(|holding| holding.items.extend(granted.clone().map(|result| result.monitored_item_id)));
        let failed = results.iter().map(|item| item.result.status_code).find(|status| !status.is_good());
        failed.map_or(Ok(()), |status| Err(refusal(format!("the server refuses a subscription with {status}"))))
    }
}

impl Driver for Client {
    type Target = Endpoint;
    type Work = String;

    async fn connect(endpoint: &Endpoint, settings: &Settings) -> Result<Self, String> {
        let (url, access) = (endpoint.to_string(), settings.access(&endpoint.to_string()));
        let store = Store::new(&access)?;
        let mut builder = ClientBuilder::new()
            .application_name("Waterbear")
            .application_uri(application_uri(&access))
            .pki_dir(store.folder())
            .session_retry_limit(0)
            .session_timeout(SESSION_TIMEOUT)
            .channel_lifetime(CHANNEL_LIFETIME)
            .request_timeout(PATIENCE)
            .keep_alive_interval(KEEP_ALIVE)
            .min_publish_interval(PUBLISHING)
            .max_message_size(MAX_MESSAGE)
            .max_chunk_count(MAX_CHUNKS)
            .max_array_length(MAX_MESSAGE)
            .max_string_length(MAX_MESSAGE)
            .ignore_clock_skew(true);
        if let Some((_, key)) = access.identity() {
            builder = builder.certificate_path(store.certificate()).private_key_path(key);
        }
        let mut client = builder.client().map_err(|errors| errors.join(", "))?;
        let offered = client.get_server_endpoints_from_url(&*url).await.map_err(|error| describe(error.status()))?;
        // The address that a server gives for itself is not followed.
        let chosen = EndpointDescription { endpoint_url: url.into(), ..choose(offered, &access)? };
        let identity = access
            .login()?
            .map_or(IdentityToken::Anonymous, |(user, password)| IdentityToken::UserName(user, password.into()));
        let (session, events) =
            client.connect_to_endpoint_directly(chosen, identity).map_err(|error| describe(error.status()))?;
        let mut task = JoinSet::new();
        task.spawn(async move {
            let mut events = std::pin::pin!(events.enter());
            loop {
                match events.next().await.unwrap_or(Err(StatusCode::Good)) {
                    Err(status)
                    | Ok(
                        SessionPollResult::ConnectionLost(status)
                        | SessionPollResult::ReconnectFailed(status)
                        | SessionPollResult::SessionActivity(SessionActivity::KeepAliveFailed(status)),
                    ) => break describe(status),
                    Ok(_) => {}
                }
            }
        });
        let (holdings, subscription, watchers) = Default::default();
        let mut client = Client { session: session.clone(), task, holdings, subscription, watchers, _store: store };
        tokio::select! { _ = session.wait_for_connection() => Ok(client), cause = client.ended() => Err(cause) }
    }

    async fn attach(&mut self, channel: &Arc<Channel>, others: Channels<'_>) -> Reply {
        self.detach(channel, others).await?;
        let (address, mut nodes) = (address(channel)?, Vec::new());
        for node in &address.nodes {
            if address.action == Action::Method {
                nodes.push(self.browse(&node.path[..node.path.len() - 1], node).await?);
            }
            nodes.push(self.find(node).await?);
        }
        self.holdings.push(Holding { channel: channel.clone(), nodes: nodes.clone(), items: Vec::new() });
        if address.action != Action::Subscribe {
            return Ok(None);
        }
        let values = self.read(channel, &nodes).await?;
        self.subscribe(channel, &nodes, &values).await.map(|()| Some(values))
    }

    async fn detach(&mut self, channel: &Arc<Channel>, _: Channels<'_>) -> Reply {
        let held = self.holdings.extract_if(.., |holding| Arc::ptr_eq(&holding.channel, channel)).last();
        let (session, items) = (self.session.clone(), held.map(|holding| holding.items).unwrap_or_default());
        lock(&self.watchers).remove(channel);
        if let Some(subscription) = self.subscription.filter(|_| !items.is_empty()) {
            self.ask(items.len(), session.delete_monitored_items(subscription, &items)).await?;
        }
        Ok(None)
    }

    async fn send(&mut self, channel: &Arc<Channel>, values: &[Value], _: Channels<'_>) -> Reply {
        let held = self.holdings.iter().find(|holding| Arc::ptr_eq(&holding.channel, channel));
        let nodes = held
            .map(|holding| holding.nodes.clone())
            .ok_or_else(|| refusal("its nodes have not been found".to_owned()))?;
        match address(channel)?.action {
            Action::Write => self.write(channel, &nodes, values).await.map(|()| Some(Vec::new())),
            Action::Method => self.call(channel, &nodes, values).await.map(Some),
            Action::Read | Action::Subscribe => self.read(channel, &nodes).await.map(Some),
        }
    }

    async fn wait(&mut self, _: Channels<'_>) -> String {
        self.ended().await
    }

    async fn work(&mut self, cause: String, _: Channels<'_>) -> Result<(), String> {
        Err(cause)
    }

    async fn close(mut self) {
        let session = self.session.clone();
        tokio::select! { _ = session.disconnect() => {}, _ = self.ended() => {} }
    }
}
