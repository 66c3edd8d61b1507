//! Messages between devices, to and from their wire types.

use waterbear_device::{Message, Note};
use waterbear_engine::Time;
use waterbear_proto::link_message::Kind;
use waterbear_proto::switch_note::{self, Parcel};
use waterbear_proto::{ChainEnd, GoalWord, LinkMessage, RemoteEvent, SwitchNote};

use crate::words;

pub(crate) fn encode(message: Message) -> LinkMessage {
    let kind = match message {
        Message::Event { key, words, ticket } => Kind::Event(RemoteEvent { key, words, ticket }),
        Message::Ended { ticket, faults } => Kind::Ended(ChainEnd { ticket, faults }),
        Message::Goal { topic, stamp, word } => Kind::Goal(GoalWord { topic, stamp, word: words::encode(word) }),
        Message::Switch { plan, note } => {
            let kind = match note {
                Note::Armed => switch_note::Kind::Armed(true),
                Note::Marker { quiet } => switch_note::Kind::Marker(quiet),
                Note::Parcel { words, now } => switch_note::Kind::Parcel(Parcel { words, now_ns: now.0 }),
                Note::Ready => switch_note::Kind::Ready(true),
                Note::Stuck { view } => switch_note::Kind::Stuck(view),
                Note::Switched => switch_note::Kind::Switched(true),
                Note::Aborted(reason) => switch_note::Kind::Aborted(reason),
            };
            Kind::Note(SwitchNote { plan, kind: Some(kind) })
        }
    };
    LinkMessage { kind: Some(kind) }
}

/// `None` for a kind that this version does not know.
pub(crate) fn decode(message: LinkMessage) -> Option<Message> {
    Some(match message.kind? {
        Kind::Event(RemoteEvent { key, words, ticket }) => Message::Event { key, words, ticket },
        Kind::Ended(ChainEnd { ticket, faults }) => Message::Ended { ticket, faults },
        Kind::Goal(GoalWord { topic, stamp, word }) => Message::Goal { topic, stamp, word: words::decode(word)? },
        Kind::Note(SwitchNote { plan, kind }) => {
            let note = match kind? {
                switch_note::Kind::Armed(_) => Note::Armed,
                switch_note::Kind::Marker(quiet) => Note::Marker { quiet },
                switch_note::Kind::Parcel(Parcel { words, now_ns }) => Note::Parcel { words, now: Time(now_ns) },
                switch_note::Kind::Ready(_) => Note::Ready,
                switch_note::Kind::Stuck(view) => Note::Stuck { view },
                switch_note::Kind::Switched(_) => Note::Switched,
                switch_note::Kind::Aborted(reason) => Note::Aborted(reason),
            };
            Message::Switch { plan, note }
        }
    })
}
