//! `loc[…]`: blocks on one device that publish to each other, with no driver in between.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use waterbear_st::{Type, Value};

use crate::channel::{Channel, Report};
use crate::lock;

#[derive(Default)]
pub(crate) struct Group(Mutex<Vec<Arc<Channel>>>);

/// By their device and name.
#[derive(Default)]
pub(crate) struct Groups(Mutex<HashMap<(String, String), Weak<Group>>>);

fn types(channel: &Channel) -> impl Iterator<Item = &Type> {
    channel.shape.sent.iter().chain(&channel.shape.received)
}

fn agree(channel: &Channel, other: &Channel) -> bool {
    let alike = |pair: (&Type, &Type)| match pair {
        (Type::String { wide, .. }, Type::String { wide: other, .. }) => wide == other,
        (ty, other) => ty.same_layout(other),
    };
    types(channel).count() == types(other).count() && types(channel).zip(types(other)).all(alike)
}

impl Groups {
    pub(crate) fn join(&self, device: &str, name: &str, channel: &Arc<Channel>) -> Result<Arc<Group>, String> {
        let (mut groups, key) = (lock(&self.0), (device.to_owned(), name.to_owned()));
        let group = groups.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let group = Arc::default();
            groups.retain(|_, known| known.strong_count() > 0);
            groups.insert(key, Arc::downgrade(&group));
            group
        });
        let mut members = lock(&group.0);
        members.retain(|member| !member.superseded.load(std::sync::atomic::Ordering::Relaxed));
        if let Some(other) = members.first().filter(|member| !agree(member, channel)) {
            return Err(format!("{} exchanges other types under `{name}`", other.block));
        }
        members.push(channel.clone());
        drop(members);
        Ok(group)
    }
}

impl Group {
    pub(crate) fn leave(&self, channel: &Arc<Channel>) {
        lock(&self.0).retain(|member| !Arc::ptr_eq(member, channel));
    }

    pub(crate) fn publish(&self, values: &[Value]) {
        for subscriber in lock(&self.0).iter().filter(|member| member.shape.kind.is_sink()) {
            let converted = values.iter().zip(&subscriber.shape.received).map(|(value, ty)| value.converted(ty));
            converted.collect::<Option<_>>().into_iter().for_each(|values| subscriber.report(Report::Received(values)));
        }
    }
}
