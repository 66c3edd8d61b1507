//! `modbus[…]`, and how values lie in coils and registers.
//!
//! A block's addresses make a row of bytes: one for each coil or discrete input, and two for each register, low byte
//! first. Its values take those in turn. One that spans several registers has its most significant one first.

use std::time::Duration;

use waterbear_st::{Elementary, Type, Value};

use crate::address::Socket;
use crate::terminal::{Kind, Shape};

const FORM: &str = "Modbus's parameters are HOST:PORT:UNIT:PERIOD:READ:SEND, such as 10.0.0.5:502:1:20:d0..3:c0";
const SERIAL_FORM: &str = "a serial line is rtu:DEVICE:BAUD:PARITY:BITS:STOP:, such as rtu:/dev/ttyUSB0:9600:E:8:1:";
/// What a serial line's settings begin with, where they stand in the place of a host.
const SERIAL: &str = "rtu:/";
const DEFAULT_TIMEOUT: Duration = Duration::from_millis(500);

/// One of the four tables of a Modbus server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Table {
    /// The bits that can be read and written, which an ID marks with `c`.
    Coils,
    /// The bits that can only be read, which an ID marks with `d`.
    DiscreteInputs,
    /// The registers that can be read and written, which an ID marks with `h`.
    HoldingRegisters,
    /// The registers that can only be read, which an ID marks with `i`.
    InputRegisters,
}

impl Table {
    /// In the order of the function codes that read them.
    const ALL: [Table; 4] = [Table::Coils, Table::DiscreteInputs, Table::HoldingRegisters, Table::InputRegisters];
    const LETTERS: &str = "cdhi";

    fn bytes(self) -> usize {
        if self <= Table::DiscreteInputs { 1 } else { 2 }
    }

    /// The most cells that one request reads.
    pub fn most_read(self) -> u32 {
        if self.bytes() == 1 { 2000 } else { 125 }
    }

    fn most_written(self) -> u32 {
        match self {
            Table::Coils => 1968,
            Table::HoldingRegisters => 123,
            _ => 0,
        }
    }
}

/// Cells that lie next to each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    /// The table that the cells are in.
    pub table: Table,
    /// The address of the first cell.
    pub first: u16,
    /// The address of the last cell, which belongs to the span.
    pub last: u16,
}

impl Span {
    /// The number of cells in the span.
    pub fn count(self) -> u32 {
        u32::from(self.last - self.first) + 1
    }

    /// Whether every cell of `other` is in this span.
    pub fn contains(self, other: Span) -> bool {
        self.table == other.table && self.first <= other.first && other.last <= self.last
    }
}

impl std::fmt::Display for Span {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}{}", &Table::LETTERS[self.table as usize..][..1], self.first)?;
        if self.first == self.last { Ok(()) } else { write!(out, "..{}", self.last) }
    }
}

/// The parity bit of a serial line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parity {
    /// `N`: there is none.
    None,
    /// `E`.
    Even,
    /// `O`.
    Odd,
}

/// A serial line that carries Modbus RTU, with eight data bits.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Serial {
    /// The device's path, or its name on Windows.
    pub device: String,
    /// The bits per second.
    pub baud: u32,
    /// The parity.
    pub parity: Parity,
    /// Whether there are two stop bits, and not one.
    pub has_two_stop_bits: bool,
}

impl Serial {
    fn parse(fields: &[&str]) -> Result<Serial, String> {
        let [device, baud, parity, "8", stop @ ("1" | "2")] = *fields else { return Err(SERIAL_FORM.to_owned()) };
        let parity = match parity {
            "N" | "n" => Parity::None,
            "E" | "e" => Parity::Even,
            "O" | "o" => Parity::Odd,
            _ => return Err(format!("the parity is `{parity}`, and may be N, E or O")),
        };
        let baud = baud.parse().ok().filter(|baud| *baud > 0 && !device.is_empty()).ok_or(SERIAL_FORM)?;
        Ok(Serial { device: device.to_owned(), baud, parity, has_two_stop_bits: stop == "2" })
    }

    /// The line that an address's [server](Address::server) stands for, if it is none on a network.
    pub fn of(server: &Socket) -> Option<Serial> {
        Serial::parse(&Vec::from_iter(server.host.strip_prefix(SERIAL)?.split(':'))).ok()
    }
}

/// The cells of a Modbus server that a block reads and writes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// The server's host and port, or what [`Serial::of`] reads as a serial line.
    pub server: Socket,
    /// The unit identifier. If the ID gives none, it is 255, or 1 on a serial line.
    pub unit: u8,
    /// The time between two polls. With zero, the cells are read when the link comes up and after each request.
    pub period: Duration,
    /// The cells that are read.
    pub reads: Vec<Span>,
    /// The cells that are written.
    pub writes: Vec<Span>,
    /// How long to wait for the server's answer.
    pub timeout: Duration,
}

fn spans(text: &str, default: Table, most: fn(Table) -> u32) -> Result<Vec<Span>, String> {
    let span = |item: &str| {
        let letter = item.chars().next().and_then(|first| Table::LETTERS.find(first.to_ascii_lowercase()));
        let (table, range) = letter.map_or((default, item), |at| (Table::ALL[at], &item[1..]));
        let (first, last) = range.split_once("..").unwrap_or((range, range));
        let ends = first.trim().parse().ok().zip(last.trim().parse().ok()).filter(|(first, last)| first <= last);
        let (first, last) =
            ends.ok_or_else(|| format!("`{item}` is no address from 0 to 65535, nor a range like 5..10"))?;
        match (Span { table, first, last }, most(table)) {
            (span, 0) => Err(format!("{span} cannot be written")),
            (span, most) if span.count() > most => {
                Err(format!("{span} is more than the {most} that one request takes"))
            }
            (span, _) => Ok(span),
        }
    };
    text.split(',').map(str::trim).filter(|item| !item.is_empty()).map(span).collect()
}

fn milliseconds(text: &str) -> Result<Duration, String> {
    let number = if text.is_empty() { Ok(0) } else { text.parse::<u32>() };
    number
        .map(|number| Duration::from_millis(number.into()))
        .map_err(|_| format!("`{text}` is no number of milliseconds"))
}

/// The fields after the port in today's order, and the table that is read by default. FORTE 2 had them as
/// PERIOD:FUNCTION:UNIT:READ:SEND, with the unit optional, and no letters.
fn reorder<'a>(fields: &[&'a str]) -> Result<(Vec<&'a str>, Table), String> {
    let lettered = fields.iter().any(|field| field.contains(char::is_alphabetic));
    match *fields {
        [period, function @ ("1" | "2" | "3" | "4"), ref rest @ ..] if !lettered && !period.is_empty() => {
            if milliseconds(period)? < Duration::from_millis(5) {
                return Err("this reads differently in FORTE 2 and 3; start each address with c, d, h or i".to_owned());
            }
            let (unit, rest) = if rest.len() > 2 { (rest[0], &rest[1..]) } else { ("", rest) };
            Ok(([&[unit, period], rest].concat(), Table::ALL[usize::from(function.as_bytes()[0] - b'1')]))
        }
        _ => Ok((fields.to_vec(), Table::HoldingRegisters)),
    }
}

fn size(ty: &Type) -> Result<usize, String> {
    match ty {
        Type::Elementary(elementary) if elementary.is_number() || elementary.is_bits() => {
            Ok(elementary.bits().div_ceil(8) as usize)
        }
        Type::Array(array) => Ok(array.length as usize * size(&array.element)?),
        _ => Err(format!("Modbus cannot carry {ty}")),
    }
}

/// Half a register may be left over, and where it is only read, any number of cells.
fn check_size(spans: &[Span], types: &[Type], written: bool) -> Result<(), String> {
    let room: usize = spans.iter().map(|span| span.count() as usize * span.table.bytes()).sum();
    let needed: usize = types.iter().map(size).sum::<Result<_, _>>()?;
    let spare = if written { spans.last().map_or(0, |span| span.table.bytes() - 1) } else { room };
    (needed <= room && room - needed <= spare).then_some(()).ok_or_else(|| {
        let verb = if written { "sends" } else { "reads" };
        format!("the values that it {verb} take {needed} bytes, but their addresses have {room}: two for a register, one for a bit")
    })
}

impl Address {
    pub(crate) fn parse(parameters: &str, shape: &Shape) -> Result<Address, String> {
        let fields: Vec<&str> = parameters.split(':').map(str::trim).collect();
        let (server, (fields, table)) = match fields[..] {
            _ if shape.kind != Kind::Client && !shape.kind.is_pin() => {
                return Err("Modbus is for CLIENT blocks and pins".to_owned());
            }
            ["rtu" | "RTU", ref rest @ ..] => {
                let Some((line, [flow, rest @ ..])) = rest.split_at_checked(5) else {
                    return Err(SERIAL_FORM.to_owned());
                };
                Serial::parse(line)?;
                if !["", "none"].contains(flow) {
                    return Err(format!("there is no flow control `{flow}`; {SERIAL_FORM}"));
                }
                let server = Socket {
                    host: format!(
                        "{SERIAL}{}",
                        line.join(":").replace(":n:", ":N:").replace(":e:", ":E:").replace(":o:", ":O:")
                    ),
                    port: 502,
                };
                (server, (rest.to_vec(), Table::HoldingRegisters))
            }
            ["tcp" | "TCP", host, port, ref rest @ ..] | [host, port, ref rest @ ..] => {
                (Socket::new(host, if port.is_empty() { "502" } else { port })?, reorder(rest)?)
            }
            _ => return Err(FORM.to_owned()),
        };
        let [unit, period, reads, writes, ref timeouts @ ..] = fields[..] else { return Err(FORM.to_owned()) };
        // The second is the time between two bytes, which is not needed to find the end of a reply.
        let timeouts: Vec<Duration> = timeouts.iter().copied().map(milliseconds).collect::<Result<_, _>>()?;
        let is_serial = Serial::of(&server).is_some();
        let address = Address {
            server,
            unit: if unit.is_empty() {
                if is_serial { 1 } else { u8::MAX }
            } else {
                unit.parse().map_err(|_| format!("`{unit}` is no unit from 0 to 255"))?
            },
            period: milliseconds(period)?,
            reads: spans(reads, table, Table::most_read)?,
            writes: spans(writes, Table::HoldingRegisters, Table::most_written)?,
            timeout: timeouts.first().copied().filter(|timeout| !timeout.is_zero()).unwrap_or(DEFAULT_TIMEOUT),
        };
        if address.reads.is_empty() && address.writes.is_empty() || timeouts.len() > 2 {
            return Err(FORM.to_owned());
        } else if is_serial && address.unit == 0 {
            return Err("on a serial line, unit 0 means all units, and none of them answers".to_owned());
        } else if shape.kind == Kind::Input && (address.period.is_zero() || shape.received.is_empty()) {
            return Err("an input needs a period, and a value to read".to_owned());
        }
        check_size(&address.reads, &shape.received, false)?;
        check_size(&address.writes, &shape.sent, true).map(|()| address)
    }

    /// The spans that it writes which share a cell with one of another address.
    pub(crate) fn writes_to(&self, other: &Address, span: Span) -> impl Iterator<Item = Span> {
        let same = (&self.server, self.unit) == (&other.server, other.unit);
        self.writes.iter().copied().filter(move |written| {
            same && written.table == span.table && written.first <= span.last && span.first <= written.last
        })
    }

    /// The cells for each of the spans that are written. A bit is 0 or 1.
    pub fn encode(&self, values: &[Value]) -> Vec<Vec<u16>> {
        let mut row = Vec::new();
        values.iter().for_each(|value| write(value, &mut row));
        let mut row = row.into_iter();
        let mut next = || u16::from(row.next().unwrap_or(0));
        let mut cell = |table: Table| if table.bytes() == 1 { next().min(1) } else { next() | next() << 8 };
        self.writes.iter().map(|span| (0..span.count()).map(|_| cell(span.table)).collect()).collect()
    }

    /// Reads values of these types from `cells`, which has those of each of the spans that are read.
    pub fn decode(&self, cells: &[Vec<u16>], types: &[Type]) -> Vec<Value> {
        let spans = self.reads.iter().zip(cells);
        let mut row = spans.flat_map(|(span, cells)| {
            cells.iter().flat_map(|cell| cell.to_le_bytes().into_iter().take(span.table.bytes()))
        });
        types.iter().map(|ty| read(ty, &mut row)).collect()
    }
}

/// The byte of a number that lies at each of its positions in the row, with 0 for the least significant.
fn significance(ty: Elementary) -> impl Iterator<Item = u32> {
    let bytes = ty.bits().div_ceil(8);
    (0..bytes).map(move |at| if bytes == 1 { 0 } else { (bytes - 1 - at) ^ 1 })
}

fn write(value: &Value, row: &mut Vec<u8>) {
    match value.ty {
        Type::Elementary(ty) => row.extend(significance(ty).map(|byte| (value.bits() >> (8 * byte)) as u8)),
        _ => value.parts().iter().for_each(|part| write(part, row)),
    }
}

fn read(ty: &Type, row: &mut impl Iterator<Item = u8>) -> Value {
    match ty {
        Type::Elementary(ty) => {
            Value::from_bits(*ty, significance(*ty).map(|byte| u64::from(row.next().unwrap_or(0)) << (8 * byte)).sum())
        }
        Type::Array(array) => {
            Value::from_parts(ty, &Vec::from_iter((0..array.length).map(|_| read(&array.element, row))))
        }
        _ => Value::initial(ty),
    }
}
