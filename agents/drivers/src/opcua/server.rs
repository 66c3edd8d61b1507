//! The device's own server. It runs while a block has a node on it, and a node exists while a block has it.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use opcua::crypto::SecurityPolicy;
use opcua::server::address_space::{
    AccessLevel, AddressSpace, MethodBuilder, NodeType, ObjectBuilder, VariableBuilder,
};
use opcua::server::diagnostics::NamespaceMetadata;
use opcua::server::node_manager::ServerContext;
use opcua::server::node_manager::memory::{CoreNodeManagerBuilder, InMemoryNodeManager, InMemoryNodeManagerBuilder};
use opcua::server::{ANONYMOUS_USER_TOKEN_ID, ServerBuilder, ServerEndpoint, ServerHandle, ServerUserToken};
use opcua::types::*;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use waterbear_field::opcua::{Action, Change, NAMESPACES, Node};
use waterbear_field::{Kind, Shape};
use waterbear_st::{Type, Value};

use super::nodes::{Nodes, User};
use super::security::{POLICIES, Store, application_uri};
use super::{MAX_CHANGES, MAX_CHUNKS, MAX_MESSAGE, address, given_id, refusal, variant};
use crate::channel::{Channel, Status};
use crate::line::{Channels, Driver, Failure, Reply};
use crate::lock;
use crate::settings::{Access, SERVER, Settings};

const DEFAULT_ADDRESS: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 4840);
const MAX_SESSIONS: usize = 32;
/// The subscriptions of one session, and the nodes in each.
const MAX_SUBSCRIPTIONS: (usize, usize) = (100, 10_000);
/// How often subscriptions are served, in milliseconds.
const PUBLISHING: u64 = 20;

/// One type for each of OPC UA's that a block can carry.
const PLAIN_TYPES: [&str; 13] =
    ["BOOL", "SINT", "USINT", "INT", "UINT", "DINT", "UDINT", "LINT", "ULINT", "REAL", "LREAL", "STRING", "DT"];

type Path = [(u16, String)];

pub(crate) struct Server {
    handle: ServerHandle,
    manager: Arc<InMemoryNodeManager<Nodes>>,
    task: JoinHandle<Result<(), String>>,
    /// The nodes that it has made, by their paths.
    paths: std::collections::BTreeMap<Vec<(u16, String)>, NodeId>,
    /// The variables that a request has created, which stay although no block has them.
    created: std::collections::HashSet<NodeId>,
    _store: Store,
}

/// Namespace 1 is the server's own, as the standard has it.
fn nodes(context: ServerContext, space: &mut AddressSpace) -> Nodes {
    let namespace = |index| {
        let uri = &context.info.application_uri;
        let namespace_uri = if index == 1 { uri.to_string() } else { format!("{uri}:{index}") };
        let namespace_index = context.type_tree.write().namespaces_mut().add_namespace(&namespace_uri);
        space.add_namespace(&namespace_uri, namespace_index);
        NamespaceMetadata { namespace_uri, namespace_index, ..Default::default() }
    };
    Nodes { namespaces: (1..=NAMESPACES).map(namespace).collect(), users: Default::default() }
}

/// The host that clients are told to connect to. For a server on every interface, it is the address of the default route.
fn host(access: &Access, address: SocketAddr) -> String {
    let outward = || {
        // To connect a UDP socket sends nothing. The address is one that is kept for documentation.
        let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).ok()?;
        socket.connect((Ipv4Addr::new(192, 0, 2, 1), 9)).and_then(|()| socket.local_addr()).ok()
    };
    let reachable = Some(address).filter(|address| !address.ip().is_unspecified()).or_else(outward);
    access.host.clone().unwrap_or_else(|| match reachable.unwrap_or(DEFAULT_ADDRESS) {
        SocketAddr::V4(address) => address.ip().to_string(),
        SocketAddr::V6(address) => format!("[{}]", address.ip()),
    })
}

fn configure(access: &Access, store: &Store, address: SocketAddr) -> Result<ServerBuilder, String> {
    let host = host(access, address);
    let mut builder = ServerBuilder::new()
        .without_node_managers()
        .with_node_manager(InMemoryNodeManagerBuilder::new(CoreNodeManagerBuilder))
        .with_node_manager(InMemoryNodeManagerBuilder::new(nodes))
        .application_name("Waterbear")
        .application_uri(application_uri(access))
        .product_uri("urn:waterbear")
        .host(&host)
        .port(address.port())
        .discovery_urls(vec![format!("opc.tcp://{host}:{}/", address.port())])
        .pki_dir(store.folder())
        .max_sessions(MAX_SESSIONS)
        .max_message_size(MAX_MESSAGE)
        .max_chunk_count(MAX_CHUNKS)
        .max_array_length(MAX_MESSAGE)
        .max_string_length(MAX_MESSAGE)
        .subscription_poll_interval_ms(PUBLISHING);
    let limits = &mut builder.limits_mut().subscriptions;
    (limits.min_publishing_interval_ms, limits.min_sampling_interval_ms) = (PUBLISHING as f64, 0.0);
    (limits.max_subscriptions_per_session, limits.max_monitored_items_per_sub) = MAX_SUBSCRIPTIONS;
    (limits.max_monitored_item_queue_size, limits.max_queued_notifications) = (MAX_CHANGES, MAX_CHANGES);
    let mut tokens = [ANONYMOUS_USER_TOKEN_ID.to_owned()];
    if let Some((user, password)) = access.login()? {
        tokens = ["user".to_owned()];
        builder = builder.add_user_token("user", ServerUserToken::user_pass(user, password));
    }
    let endpoint = |policy, mode| ServerEndpoint::new("/", policy, mode, &tokens);
    let Some((_, key)) = access.identity() else {
        if !address.ip().is_loopback() {
            tracing::warn!("the OPC UA server on {address} can be reached from other machines, and has no certificate");
        }
        return Ok(builder.add_endpoint("plain", endpoint(SecurityPolicy::None, MessageSecurityMode::None)));
    };
    let secure = |builder: ServerBuilder, policy: SecurityPolicy| {
        builder.add_endpoint(policy.to_str(), endpoint(policy, MessageSecurityMode::SignAndEncrypt))
    };
    Ok(POLICIES.into_iter().fold(builder.certificate_path(store.certificate()).private_key_path(key), secure))
}

/// One that stays the same from start to start.
fn derived_id(path: &Path) -> NodeId {
    let name = |(namespace, name): &(u16, String)| {
        if *namespace > 1 { format!("/{namespace}:{name}") } else { format!("/{name}") }
    };
    NodeId::new(1, path.iter().map(name).collect::<String>())
}

fn arguments(prefix: &str, types: &[Type]) -> Vec<Argument> {
    let argument = |(number, ty): (usize, &Type)| {
        let (data_type, length) = variant::declaration(ty);
        let (value_rank, array_dimensions) = (if length.is_some() { 1 } else { -1 }, length.map(|length| vec![length]));
        Argument {
            name: format!("{prefix}_{number}").into(),
            data_type,
            value_rank,
            array_dimensions,
            description: Default::default(),
        }
    };
    (1..).zip(types).map(argument).collect()
}

fn argument_lists(method: &NodeId) -> [NodeId; 2] {
    ["InputArguments", "OutputArguments"].map(|name| NodeId::new(1, format!("{method}/{name}")))
}

fn set_writable(space: &mut AddressSpace, node: &NodeId, writable: bool) {
    if let Some(NodeType::Variable(variable)) = space.find_mut(node) {
        let level =
            if writable { AccessLevel::CURRENT_READ | AccessLevel::CURRENT_WRITE } else { AccessLevel::CURRENT_READ };
        variable.set_access_level(level);
        variable.set_user_access_level(level);
    }
}

fn remove(space: &mut AddressSpace, node: &NodeId) {
    argument_lists(node).iter().chain([node]).for_each(|id| drop(space.delete(id, true)));
}

impl Server {
    fn users(&self) -> Vec<Arc<User>> {
        lock(&self.manager.inner().users).clone()
    }

    /// It is made if it is not there.
    fn folder(&mut self, space: &mut AddressSpace, path: &Path) -> Result<NodeId, Failure> {
        let (namespace, name, above) = match path {
            [] => return Ok(ObjectId::RootFolder.into()),
            [(0, name)] if name == "Objects" => return Ok(ObjectId::ObjectsFolder.into()),
            [above @ .., (namespace, name)] => (*namespace, name, above),
        };
        let (parent, id) =
            (self.folder(space, above)?, self.paths.entry(path.to_vec()).or_insert_with(|| derived_id(path)).clone());
        match space.find(&id) {
            Some(NodeType::Object(_)) => {}
            Some(_) => return Err(refusal(format!("{name} is a variable or a method, so it cannot hold others"))),
            None => drop(
                ObjectBuilder::new(&id, QualifiedName::new(namespace, name), &**name)
                    .is_folder()
                    .organized_by(parent)
                    .insert(space),
            ),
        }
        Ok(id)
    }

    fn identify(&self, node: &Node) -> Result<NodeId, Failure> {
        let (given, known) = (given_id(node)?, self.paths.get(&node.path));
        match (given, known) {
            (Some(given), Some(known)) if given != *known => Err(refusal(format!("{node} has the identifier {known}"))),
            (Some(given), None) if self.paths.values().any(|id| *id == given) != node.path.is_empty() => {
                Err(refusal(format!(
                    "the identifier of {node} is {}",
                    if node.path.is_empty() { "no node's" } else { "another node's" }
                )))
            }
            (given, known) => Ok(given.or(known.cloned()).unwrap_or_else(|| derived_id(&node.path))),
        }
    }

    /// Makes a variable of this type, or else a method, unless it is there already.
    fn provide(
        &mut self,
        space: &mut AddressSpace,
        node: &Node,
        ty: Option<&Type>,
        shape: &Shape,
    ) -> Result<NodeId, Failure> {
        let id = self.identify(node)?;
        let other =
            self.users().into_iter().find(|user| user.nodes.contains(&id) && !user.channel.superseded.load(Relaxed));
        let declared = ty.map(variant::declaration);
        let (namespace, name, above) = match (space.find(&id), other, &node.path[..]) {
            (Some(NodeType::Variable(variable)), ..)
                if declared
                    == Some((
                        variable.data_type(),
                        variable.array_dimensions().and_then(|dimensions| dimensions.first().copied()),
                    )) =>
            {
                return Ok(id);
            }
            (Some(_), Some(other), _) => {
                return Err(refusal(format!("{} uses {node} in another way", other.channel.block)));
            }
            (Some(NodeType::Object(_)), ..) | (.., []) => {
                return Err(refusal(format!("{node} is no node of this type")));
            }
            (.., [above @ .., (namespace, name)]) => (*namespace, &**name, above),
        };
        let (parent, browse_name) = (self.folder(space, above)?, QualifiedName::new(namespace, name));
        remove(space, &id);
        if let Some((ty, (data_type, length))) = ty.zip(declared) {
            let variable = VariableBuilder::new(&id, browse_name, name)
                .data_type(data_type)
                .value(variant::encode(&Value::initial(ty)));
            let variable =
                length.into_iter().fold(variable, |builder, length| builder.value_rank(1).array_dimensions(&[length]));
            variable.has_type_definition(VariableTypeId::BaseDataVariableType).component_of(parent).insert(space);
        } else {
            let [inputs, outputs] = argument_lists(&id);
            let method =
                MethodBuilder::new(&id, browse_name, name).component_of(parent).executable(true).user_executable(true);
            let method = method.input_args(space, &inputs, &arguments("RD", &shape.received));
            method.output_args(space, &outputs, &arguments("SD", &shape.sent)).insert(space);
        }
        self.paths.insert(node.path.clone(), id.clone());
        Ok(id)
    }

    /// Creates a node, or deletes it with all below it.
    fn change(&mut self, space: &mut AddressSpace, node: &Node, change: &Change) -> Result<(), Failure> {
        let id = self.identify(node)?;
        let (ty, data_type) = match (change, space.find(&id).is_some()) {
            (Change::Deletion, true) => return self.delete(space, &id),
            (Change::Deletion, false) => return Err(refusal(format!("there is no {node} to delete"))),
            (_, true) => return Err(refusal(format!("{node} is there already"))),
            (Change::Object(ty), _) => (ty, None),
            (Change::Variable(ty, data_type), _) => (ty, Some(data_type)),
        };
        let Some(((namespace, name), above)) = node.path.split_last() else { return Ok(()) };
        // The server has only the standard's types.
        let standard =
            |ty: &Node, base: NodeId| Ok::<_, Failure>(given_id(ty)?.filter(|id| id.namespace == 0).unwrap_or(base));
        let (parent, browse_name) = (self.folder(space, above)?, QualifiedName::new(*namespace, name));
        if let Some(data_type) = data_type {
            let data_type = standard(data_type, DataTypeId::BaseDataType.into())?;
            let mut plain = PLAIN_TYPES.into_iter().filter_map(Type::built_in);
            let initial = plain.find(|ty| variant::declaration(ty).0 == data_type).map(|ty| Value::initial(&ty));
            VariableBuilder::new(&id, browse_name, &**name)
                .data_type(data_type)
                .value(initial.as_ref().map(variant::encode).unwrap_or_default())
                .has_type_definition(standard(ty, VariableTypeId::BaseDataVariableType.into())?)
                .component_of(parent)
                .insert(space);
            self.created.insert(id.clone());
        } else {
            let object = ObjectBuilder::new(&id, browse_name, &**name).component_of(parent);
            object.has_type_definition(standard(ty, ObjectTypeId::BaseObjectType.into())?).insert(space);
        }
        self.paths.insert(node.path.clone(), id);
        Ok(())
    }

    fn delete(&mut self, space: &mut AddressSpace, id: &NodeId) -> Result<(), Failure> {
        let top = self.paths.iter().find(|(_, other)| *other == id).map(|(path, _)| path.clone());
        let is_below = |path: &Path| top.as_ref().is_some_and(|top| path.starts_with(top));
        let doomed = Vec::from_iter(self.paths.iter().filter(|(path, _)| is_below(path)).map(|(_, id)| id.clone()));
        if let Some(user) = self.users().into_iter().find(|user| user.nodes.iter().any(|node| doomed.contains(node))) {
            return Err(refusal(format!("{} still uses a node that is to be deleted", user.channel.block)));
        }
        doomed.iter().for_each(|id| remove(space, id));
        self.paths.retain(|path, _| !is_below(path));
        self.created.retain(|id| !doomed.contains(id));
        Ok(())
    }

    /// Removes the variables and methods that no block has, and lets clients write those that a block reads.
    fn tidy(&mut self, space: &mut AddressSpace, nodes: &[NodeId]) {
        let users = self.users();
        for node in nodes {
            set_writable(space, node, !self.manager.inner().readers(std::slice::from_ref(node)).is_empty());
            if !self.created.contains(node) && !users.iter().any(|user| user.nodes.contains(node)) {
                remove(space, node);
                self.paths.retain(|_, id| id != node);
            }
        }
    }
}

impl Driver for Server {
    type Target = ();
    type Work = String;

    async fn connect((): &(), settings: &Settings) -> Result<Self, String> {
        let access = settings.access(SERVER);
        let (address, store) = (access.listen.unwrap_or(DEFAULT_ADDRESS), Store::new(&access)?);
        let listener =
            TcpListener::bind(address).await.map_err(|error| format!("cannot listen on {address}: {error}"))?;
        let (server, handle) = configure(&access, &store, address)?.build()?;
        let manager = handle.node_managers().get_of_type().ok_or("it has no place for the blocks' nodes")?;
        Ok(Server {
            handle,
            manager,
            task: tokio::spawn(server.run_with(listener)),
            paths: Default::default(),
            created: Default::default(),
            _store: store,
        })
    }

    async fn attach(&mut self, channel: &Arc<Channel>, _: Channels<'_>) -> Reply {
        let (address, shape, space) = (address(channel)?, &channel.shape, self.manager.address_space().clone());
        if address.change().is_some() {
            return Ok(None);
        }
        let (space, mut nodes) = (&mut *space.write(), Vec::new());
        let mut types = shape.sent.iter().chain(&shape.received).filter(|_| address.action != Action::Method);
        let provided = address
            .nodes
            .iter()
            .try_for_each(|node| self.provide(space, node, types.next(), shape).map(|id| nodes.push(id)));
        let user = provided.map(|()| Arc::new(User::new(channel.clone(), nodes.clone())));
        lock(&self.manager.inner().users).retain(|user| !Arc::ptr_eq(&user.channel, channel));
        lock(&self.manager.inner().users).extend(user.as_ref().ok().cloned());
        self.tidy(space, &nodes);
        Ok(user?.values(space).filter(|_| shape.kind == Kind::Input))
    }

    async fn detach(&mut self, channel: &Arc<Channel>, _: Channels<'_>) -> Reply {
        let gone: Vec<_> =
            lock(&self.manager.inner().users).extract_if(.., |user| Arc::ptr_eq(&user.channel, channel)).collect();
        let space = self.manager.address_space().clone();
        gone.iter().for_each(|user| self.tidy(&mut space.write(), &user.nodes));
        Ok(None)
    }

    async fn send(&mut self, channel: &Arc<Channel>, values: &[Value], _: Channels<'_>) -> Reply {
        if let (Some(change), [node]) = (address(channel)?.change(), &address(channel)?.nodes[..]) {
            let space = self.manager.address_space().clone();
            let failed =
                |(Failure::Refused(_, cause) | Failure::Lost(cause))| Failure::Refused(Status::SendFailed, cause);
            return self.change(&mut space.write(), node, change).map(|()| None).map_err(failed);
        }
        let user = self.users().into_iter().find(|user| Arc::ptr_eq(&user.channel, channel));
        let (user, variants) =
            (user.ok_or_else(|| refusal("it has no nodes".to_owned()))?, values.iter().map(variant::encode));
        if channel.shape.kind == Kind::Server {
            lock(&user.caller).take().map(|caller| caller.send(variants.collect()));
            return Ok(None);
        }
        let written = user.nodes.iter().zip(variants).map(|(node, variant)| (node, None, DataValue::new_now(variant)));
        self.manager.set_values(self.handle.subscriptions(), written).map_err(|status| refusal(status.to_string()))?;
        self.manager.inner().announce(&user.nodes, &self.manager.address_space().read());
        Ok(None)
    }

    async fn wait(&mut self, _: Channels<'_>) -> String {
        (&mut self.task).await.ok().and_then(Result::err).unwrap_or_else(|| "it has stopped".to_owned())
    }

    async fn work(&mut self, cause: String, _: Channels<'_>) -> Result<(), String> {
        Err(cause)
    }

    /// Subscribers are given the time to get the last values.
    async fn close(self) {
        tokio::time::sleep(std::time::Duration::from_millis(3 * PUBLISHING)).await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.handle.cancel();
    }
}
