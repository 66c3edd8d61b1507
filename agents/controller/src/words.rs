//! What the devices of a goal or a contract tell each other, to and from its wire types.

use waterbear_coordinate::{Body, Note, Order, Sighting, Sightings, Stand, TurnNote, View};
use waterbear_device::Word;
use waterbear_engine::Time;
use waterbear_proto::goal_word::{self, Question};
use waterbear_proto::{TokenNote, sightings, token_note};

const STANDS: [(Stand, token_note::Stand); 4] = [
    (Stand::Idle, token_note::Stand::Idle),
    (Stand::Wants, token_note::Stand::Wants),
    (Stand::Ends, token_note::Stand::Ends),
    (Stand::Uses, token_note::Stand::Uses),
];
const ORDERS: [(Order, token_note::Order); 5] = [
    (Order::Nothing, token_note::Order::Nothing),
    (Order::Wait, token_note::Order::Wait),
    (Order::Keep, token_note::Order::Keep),
    (Order::Return, token_note::Order::Return),
    (Order::Withdraw, token_note::Order::Withdraw),
];

/// The rounds of some claims, and the number of what is said of each.
fn numbered<T: PartialEq, W: Copy + Into<i32>>(table: &[(T, W)], claims: Vec<(u64, T)>) -> (Vec<u64>, Vec<i32>) {
    let number = |said: T| table.iter().find(|row| row.0 == said).map_or(-1, |row| row.1.into());
    claims.into_iter().map(|(round, said)| (round, number(said))).unzip()
}

fn named<T: Copy, W: Copy + Into<i32>>(table: &[(T, W)], rounds: Vec<u64>, numbers: Vec<i32>) -> Option<Vec<(u64, T)>> {
    let said = |number: i32| Some(table.iter().find(|row| row.1.into() == number)?.0);
    rounds.into_iter().zip(numbers).map(|(round, number)| Some((round, said(number)?))).collect()
}

fn encode_note(Note { view, party, serial, term, body }: Note) -> TokenNote {
    let off = view.off.into_iter().map(|device| device as u32).collect();
    let mut note = TokenNote { view: view.number, off, party, serial, term, ..TokenNote::default() };
    match body {
        Body::Greeting => {}
        Body::Report(report) => (note.rounds, note.stands) = numbered(&STANDS, report),
        Body::Orders(orders) => (note.rounds, note.orders) = numbered(&ORDERS, orders),
    }
    note
}

fn decode_note(TokenNote { view, off, party, serial, term, rounds, stands, orders }: TokenNote) -> Option<Note> {
    let body = match (stands.is_empty(), orders.is_empty()) {
        (false, _) => Body::Report(named(&STANDS, rounds, stands)?),
        (true, false) => Body::Orders(named(&ORDERS, rounds, orders)?),
        (true, true) => Body::Greeting,
    };
    let view = View { number: view, off: off.into_iter().map(|device| device as usize).collect() };
    Some(Note { view, party, serial, term, body })
}

pub(crate) fn encode(word: Word) -> Option<goal_word::Word> {
    Some(match word {
        Word::Clock => return None,
        Word::Tokens(note) => goal_word::Word::Tokens(encode_note(note)),
        Word::Turn(TurnNote { life, view, since, position }) => {
            goal_word::Word::Turn(waterbear_proto::TurnNote { life, view, since, position })
        }
        Word::Question { asker, at } => goal_word::Word::Question(Question { asker, at_ns: at.0 }),
        Word::Answer { asker, at } => goal_word::Word::Answer(Question { asker, at_ns: at.0 }),
        Word::Sightings(Sightings { stream, since, values, events, until }) => {
            let events =
                events.into_iter().map(|Sighting { stamp, event, words }| sightings::Event { stamp, event, words });
            goal_word::Word::Sightings(waterbear_proto::Sightings {
                stream,
                since,
                values,
                events: events.collect(),
                until,
            })
        }
    })
}

/// `None` if it says something that this version does not know.
pub(crate) fn decode(word: Option<goal_word::Word>) -> Option<Word> {
    Some(match word {
        None => Word::Clock,
        Some(goal_word::Word::Tokens(note)) => Word::Tokens(decode_note(note)?),
        Some(goal_word::Word::Turn(waterbear_proto::TurnNote { life, view, since, position })) => {
            Word::Turn(TurnNote { life, view, since, position })
        }
        Some(goal_word::Word::Question(Question { asker, at_ns })) => Word::Question { asker, at: Time(at_ns) },
        Some(goal_word::Word::Answer(Question { asker, at_ns })) => Word::Answer { asker, at: Time(at_ns) },
        Some(goal_word::Word::Sightings(waterbear_proto::Sightings { stream, since, values, events, until })) => {
            let events =
                events.into_iter().map(|sightings::Event { stamp, event, words }| Sighting { stamp, event, words });
            Word::Sightings(Sightings { stream, since, values, events: events.collect(), until })
        }
    })
}
