//! A Modbus client for one unit. Blocks with one period are polled together, and neighbouring addresses in one request.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use tokio_modbus::{ExceptionCode, Request, Response};
use waterbear_field::Kind;
use waterbear_field::modbus::{Address, Span, Table};
use waterbear_st::Value;

use crate::bus::{Bus, MALFORMED, Seat};
use crate::channel::{Channel, Report, Status};
use crate::line::{Channels, Driver, Failure, Reply};
use crate::settings::Settings;

/// A server that nothing has been asked of for this long is asked whether it is still there.
const HEARTBEAT: Duration = Duration::from_secs(1);

pub(crate) struct Modbus {
    seat: Seat,
    /// The tables for which the unit has only the functions that write one cell.
    written_singly: BTreeSet<Table>,
    /// When the blocks of each period are next due.
    rounds: BTreeMap<Duration, Instant>,
    heard: Instant,
}

fn address(channel: &Channel) -> Result<&Address, Failure> {
    let waterbear_field::Address::Modbus(address) = &channel.address else {
        return Err(Failure::Refused(Status::InvalidId, "its ID is not for Modbus".to_owned()));
    };
    Ok(address)
}

fn polled(all: Channels<'_>, period: Duration) -> impl Iterator<Item = (&Arc<Channel>, &Address)> {
    let addressed = all.iter().filter_map(|channel| Some((channel, address(channel).ok()?)));
    addressed.filter(move |pair| pair.1.period == period && !pair.1.reads.is_empty())
}

/// Joins those that touch. Cells that nobody has asked for are not read, since a server may not have them.
fn merged(spans: &BTreeSet<Span>) -> Vec<Span> {
    let mut joined: Vec<Span> = Vec::new();
    for span in spans {
        let with = |last: &Span| Span { last: last.last.max(span.last), ..*last };
        match joined.last_mut() {
            Some(last)
                if last.table == span.table
                    && span.first <= last.last.saturating_add(1)
                    && with(last).count() <= span.table.most_read() =>
            {
                *last = with(last)
            }
            _ => joined.push(*span),
        }
    }
    joined
}

fn malformed() -> Failure {
    Failure::Lost(MALFORMED.to_owned())
}

fn refusal(status: Status, span: Span, code: ExceptionCode) -> Failure {
    Failure::Refused(status, format!("the server refuses {span}: {}", code.to_string().to_lowercase()))
}

impl Modbus {
    async fn call(
        &mut self,
        request: Request<'_>,
        limit: Duration,
    ) -> Result<Result<Response, ExceptionCode>, Failure> {
        let reply = self.seat.call(request, limit).await.map_err(Failure::Lost)?;
        self.heard = Instant::now();
        match reply {
            Err(ExceptionCode::GatewayPathUnavailable | ExceptionCode::GatewayTargetDevice) => {
                Err(Failure::Lost("its gateway cannot reach it".to_owned()))
            }
            reply => Ok(reply),
        }
    }

    async fn read(&mut self, span: Span, limit: Duration) -> Result<Vec<u16>, Failure> {
        let count = span.count() as u16;
        let request = match span.table {
            Table::Coils => Request::ReadCoils(span.first, count),
            Table::DiscreteInputs => Request::ReadDiscreteInputs(span.first, count),
            Table::HoldingRegisters => Request::ReadHoldingRegisters(span.first, count),
            Table::InputRegisters => Request::ReadInputRegisters(span.first, count),
        };
        let count = usize::from(count);
        match self.call(request, limit).await?.map_err(|code| refusal(Status::ReceiveFailed, span, code))? {
            Response::ReadCoils(bits) | Response::ReadDiscreteInputs(bits)
                if bits.len() == count.next_multiple_of(8) =>
            {
                Ok(bits.into_iter().take(count).map(u16::from).collect())
            }
            Response::ReadHoldingRegisters(words) | Response::ReadInputRegisters(words) if words.len() == count => {
                Ok(words)
            }
            _ => Err(malformed()),
        }
    }

    async fn write(&mut self, span: Span, cells: Vec<u16>, limit: Duration) -> Result<(), Failure> {
        if !self.written_singly.contains(&span.table) {
            let request = match span.table {
                Table::Coils => Request::WriteMultipleCoils(span.first, cells.iter().map(|cell| *cell != 0).collect()),
                _ => Request::WriteMultipleRegisters(span.first, cells.clone().into()),
            };
            match self.call(request, limit).await? {
                Ok(Response::WriteMultipleCoils(first, count) | Response::WriteMultipleRegisters(first, count))
                    if (first, count.into()) == (span.first, span.count()) =>
                {
                    return Ok(());
                }
                Ok(_) => return Err(malformed()),
                Err(ExceptionCode::IllegalFunction) => {}
                Err(code) => return Err(refusal(Status::SendFailed, span, code)),
            }
        }
        for (at, cell) in (span.first..=span.last).zip(cells) {
            let (request, echo) = match span.table {
                Table::Coils => (Request::WriteSingleCoil(at, cell != 0), Response::WriteSingleCoil(at, cell != 0)),
                _ => (Request::WriteSingleRegister(at, cell), Response::WriteSingleRegister(at, cell)),
            };
            if self.call(request, limit).await?.map_err(|code| refusal(Status::SendFailed, span, code))? != echo {
                return Err(malformed());
            }
            self.written_singly.insert(span.table);
        }
        Ok(())
    }

    /// What is not among the `known` spans is asked for.
    async fn values(&mut self, channel: &Channel, known: &[(Span, Vec<u16>)]) -> Result<Vec<Value>, Failure> {
        let (address, mut cells) = (address(channel)?, Vec::new());
        for span in &address.reads {
            cells.push(match known.iter().find(|read| read.0.contains(*span)) {
                Some((whole, cells)) => {
                    cells[usize::from(span.first - whole.first)..][..span.count() as usize].to_vec()
                }
                None => self.read(*span, address.timeout).await?,
            });
        }
        Ok(address.decode(&cells, &channel.shape.received))
    }

    /// Any reply will do. It reads a cell that a block writes, since reading others may have an effect.
    async fn probe(&mut self, address: &Address) -> Result<(), Failure> {
        let Some(span) = address.writes.first() else { return Ok(()) };
        match self.read(Span { last: span.first, ..*span }, address.timeout).await {
            Err(lost @ Failure::Lost(_)) => Err(lost),
            _ => Ok(()),
        }
    }

    async fn poll(&mut self, period: Duration, all: Channels<'_>) -> Result<(), Failure> {
        let spans = polled(all, period).flat_map(|pair| pair.1.reads.iter().copied()).collect();
        let (limit, mut known) = (polled(all, period).map(|pair| pair.1.timeout).max().unwrap_or_default(), Vec::new());
        for span in merged(&spans) {
            match self.read(span, limit).await {
                Ok(cells) => known.push((span, cells)),
                // Each block then asks for its own, so that a wrong address spoils no other.
                Err(Failure::Refused(..)) => {}
                Err(lost) => return Err(lost),
            }
        }
        for (channel, _) in polled(all, period) {
            channel.report(match self.values(channel, &known).await {
                Ok(values) => Report::Received(values),
                Err(Failure::Refused(status, cause)) => Report::Failed(status, Some(cause)),
                Err(lost) => return Err(lost),
            });
        }
        Ok(())
    }
}

impl Driver for Modbus {
    type Target = (Arc<Bus>, u8);
    /// The period that is due, or else a heartbeat.
    type Work = Option<Duration>;

    async fn connect((bus, unit): &Self::Target, _: &Settings) -> Result<Self, String> {
        let seat = Seat::take(bus, *unit).await?;
        Ok(Modbus { seat, written_singly: BTreeSet::new(), rounds: BTreeMap::new(), heard: Instant::now() })
    }

    async fn attach(&mut self, channel: &Arc<Channel>, _: Channels<'_>) -> Reply {
        let address = address(channel)?;
        if address.reads.is_empty() {
            // An output's first write shows whether the server answers.
            return if channel.shape.kind == Kind::Output {
                Ok(None)
            } else {
                self.probe(address).await.map(|()| None)
            };
        } else if !address.period.is_zero() {
            self.rounds.entry(address.period).or_insert_with(|| Instant::now() + address.period);
        }
        match self.values(channel, &[]).await {
            // A client can still write, and its polls will tell it the rest.
            Err(Failure::Refused(..)) if channel.shape.kind != Kind::Input => Ok(None),
            values => values.map(Some),
        }
    }

    async fn send(&mut self, channel: &Arc<Channel>, values: &[Value], _: Channels<'_>) -> Reply {
        let address = address(channel)?;
        for (span, cells) in address.writes.iter().zip(address.encode(values)) {
            self.write(*span, cells, address.timeout).await?;
        }
        if address.period.is_zero() && !address.reads.is_empty() {
            self.values(channel, &[]).await.map(Some)
        } else {
            Ok(None)
        }
    }

    async fn wait(&mut self, _: Channels<'_>) -> Self::Work {
        let rounds = self.rounds.iter().map(|(period, due)| (*due, Some(*period)));
        let (due, work) = rounds.fold((self.heard + HEARTBEAT, None), Ord::min);
        sleep_until(due).await;
        work
    }

    async fn work(&mut self, period: Self::Work, all: Channels<'_>) -> Result<(), String> {
        let done = match period {
            Some(period) if polled(all, period).next().is_none() => {
                self.rounds.remove(&period);
                Ok(())
            }
            Some(period) => {
                // Rounds that were missed are not made up for.
                self.rounds.entry(period).and_modify(|due| *due = (*due + period).max(Instant::now()));
                self.poll(period, all).await
            }
            None => {
                self.heard = Instant::now();
                let written =
                    all.iter().filter_map(|channel| address(channel).ok()).find(|address| !address.writes.is_empty());
                if let Some(address) = written { self.probe(address).await } else { Ok(()) }
            }
        };
        done.map_err(|(Failure::Lost(cause) | Failure::Refused(_, cause))| cause)
    }
}
