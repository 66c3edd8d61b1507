//! What the device's own server does when a client writes a variable or calls a method.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use opcua::core::sync::RwLock;
use opcua::server::address_space::{AddressSpace, NodeType};
use opcua::server::diagnostics::NamespaceMetadata;
use opcua::server::node_manager::memory::InMemoryNodeManagerImpl;
use opcua::server::node_manager::{MethodCall, RequestContext, ServerContext, WriteNode};
use opcua::types::{
    AttributeId, DataEncoding, DataValue, NodeId, NumericRange, StatusCode, TimestampsToReturn, Variant,
};
use tokio::sync::oneshot;
use waterbear_st::Value;

use super::variant;
use crate::channel::{Channel, Report};
use crate::lock;

/// How long a block has to respond to a call, as in FORTE.
const CALL_LIMIT: Duration = Duration::from_secs(4);

/// A channel with its variables, or its method.
pub(super) struct User {
    pub(super) channel: Arc<Channel>,
    pub(super) nodes: Vec<NodeId>,
    /// A block has one call at a time, since its response does not say which it is for.
    turn: tokio::sync::Mutex<()>,
    pub(super) caller: Mutex<Option<oneshot::Sender<Vec<Variant>>>>,
}

impl User {
    pub(super) fn new(channel: Arc<Channel>, nodes: Vec<NodeId>) -> User {
        User { channel, nodes, turn: Default::default(), caller: Default::default() }
    }

    pub(super) fn values(&self, space: &AddressSpace) -> Option<Vec<Value>> {
        let value = |(node, ty)| {
            let NodeType::Variable(variable) = space.find(node)? else { return None };
            let data = variable.value(TimestampsToReturn::Neither, &NumericRange::None, &DataEncoding::Binary, 0.0);
            variant::decode(&data.value?, ty).ok()
        };
        self.nodes.iter().zip(&self.channel.shape.received).map(value).collect()
    }

    async fn call(&self, arguments: &[Variant]) -> Result<Vec<Variant>, StatusCode> {
        let types = &self.channel.shape.received;
        (arguments.len() >= types.len()).then_some(()).ok_or(StatusCode::BadArgumentsMissing)?;
        let values: Result<_, _> =
            arguments.iter().zip(types).map(|(argument, ty)| variant::decode(argument, ty)).collect();
        let (values, (caller, response)) = (values.map_err(|_| StatusCode::BadInvalidArgument)?, oneshot::channel());
        let _turn =
            tokio::time::timeout(CALL_LIMIT, self.turn.lock()).await.map_err(|_| StatusCode::BadTooManyOperations)?;
        *lock(&self.caller) = Some(caller);
        self.channel.report(Report::Received(values));
        tokio::time::timeout(CALL_LIMIT, response).await.ok().and_then(Result::ok).ok_or(StatusCode::BadTimeout)
    }
}

pub(super) struct Nodes {
    pub(super) namespaces: Vec<NamespaceMetadata>,
    pub(super) users: Mutex<Vec<Arc<User>>>,
}

impl Nodes {
    /// The blocks that are told when one of these changes.
    pub(super) fn readers(&self, nodes: &[NodeId]) -> Vec<Arc<User>> {
        let reads =
            |user: &&Arc<User>| user.channel.shape.kind.is_sink() && user.nodes.iter().any(|node| nodes.contains(node));
        lock(&self.users).iter().filter(reads).cloned().collect()
    }

    /// Each gets one event, however many of its variables were written.
    pub(super) fn announce(&self, written: &[NodeId], space: &AddressSpace) {
        for reader in self.readers(written) {
            reader.values(space).into_iter().for_each(|values| reader.channel.report(Report::Received(values)));
        }
    }

    /// A write is refused unless its blocks can take it, so none that succeeds is lost.
    fn write_one(
        &self,
        context: &RequestContext,
        space: &mut AddressSpace,
        write: &WriteNode,
    ) -> Result<(), StatusCode> {
        let request = write.value();
        let node = space.validate_node_write(context, request, &*context.type_tree.read())?;
        let (NodeType::Variable(variable), AttributeId::Value, Some(given), false) =
            (node, request.attribute_id, &request.value.value, request.index_range.has_range())
        else {
            return Err(StatusCode::BadWriteNotSupported);
        };
        let mut accepted = Err(StatusCode::BadNotWritable);
        for reader in self.readers(std::slice::from_ref(&request.node_id)) {
            (!reader.channel.is_full()).then_some(()).ok_or(StatusCode::BadResourceUnavailable)?;
            for (_, ty) in
                reader.nodes.iter().zip(&reader.channel.shape.received).filter(|typed| *typed.0 == request.node_id)
            {
                accepted = Ok(variant::decode(given, ty).map_err(|_| StatusCode::BadTypeMismatch)?);
            }
        }
        let data = DataValue::new_now(variant::encode(&accepted?));
        variable.set_data_value(data.clone());
        context.subscriptions.notify_data_change([(data, &request.node_id, AttributeId::Value)].into_iter());
        Ok(())
    }
}

#[async_trait::async_trait]
impl InMemoryNodeManagerImpl for Nodes {
    async fn init(&self, _: &mut AddressSpace, _: ServerContext) {}

    fn name(&self) -> &str {
        "blocks"
    }

    fn namespaces(&self) -> Vec<NamespaceMetadata> {
        self.namespaces.clone()
    }

    async fn write(
        &self,
        context: &RequestContext,
        space: &RwLock<AddressSpace>,
        writes: &mut [&mut WriteNode],
    ) -> Result<(), StatusCode> {
        let (mut space, mut written) = (space.write(), Vec::new());
        for write in writes {
            let outcome = self.write_one(context, &mut space, write);
            written.extend(outcome.is_ok().then(|| write.value().node_id.clone()));
            write.set_status(outcome.err().unwrap_or(StatusCode::Good));
        }
        self.announce(&written, &space);
        Ok(())
    }

    async fn call(
        &self,
        _: &RequestContext,
        _: &RwLock<AddressSpace>,
        calls: &mut [&mut &mut MethodCall],
    ) -> Result<(), StatusCode> {
        for call in calls {
            let Some(user) = lock(&self.users).iter().rfind(|user| user.nodes.contains(call.method_id())).cloned()
            else {
                continue;
            };
            let results = user.call(call.arguments()).await;
            call.set_status(results.as_ref().err().copied().unwrap_or(StatusCode::Good));
            call.set_outputs(results.unwrap_or_default());
        }
        Ok(())
    }
}
