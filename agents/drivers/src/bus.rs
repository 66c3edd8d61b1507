//! The one connection or serial line that all Modbus units behind it share, one request at a time.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use serial2_tokio::{CharSize, SerialPort, StopBits};
use tokio::time::{Instant, sleep, timeout};
use tokio_modbus::client::{Client, Context, rtu, tcp};
use tokio_modbus::slave::SlaveContext;
use tokio_modbus::{ExceptionCode, Request, Response, Slave};
use waterbear_field::Socket;
use waterbear_field::modbus::{Parity, Serial};

use crate::line::PATIENCE;

pub(crate) const MALFORMED: &str = "a reply does not fit its request";
/// The bits of the silence between two frames on a serial line, and its shortest time.
const GAP: (u64, Duration) = (39, Duration::from_micros(1750));

/// The buses of one device, by their servers.
#[derive(Default)]
pub(crate) struct Buses(std::sync::Mutex<HashMap<Socket, Weak<Bus>>>);

impl Buses {
    pub(crate) fn to(&self, server: &Socket) -> Arc<Bus> {
        let mut all = crate::lock(&self.0);
        all.retain(|_, bus| bus.strong_count() > 0);
        let known = all.get(server).and_then(Weak::upgrade);
        let bus = known.unwrap_or_else(|| Arc::new(Bus { server: server.clone(), state: Default::default() }));
        all.insert(server.clone(), Arc::downgrade(&bus));
        bus
    }
}

struct Connection {
    context: Context,
    /// For a serial line, the port and the silence between two frames.
    serial: Option<(SerialPort, Duration)>,
    /// When each unit has last answered.
    heard: HashMap<u8, Instant>,
    /// A request has had no reply in time, which may yet come.
    is_owed_a_reply: bool,
}

#[derive(Default)]
struct State {
    connection: Option<Connection>,
    /// How often a connection has been lost, and why it last was.
    losses: (u64, String),
}

pub(crate) struct Bus {
    server: Socket,
    state: tokio::sync::Mutex<State>,
}

fn open_serial(line: &Serial) -> std::io::Result<(Context, SerialPort)> {
    let port = SerialPort::open(&line.device, |mut settings: serial2_tokio::Settings| {
        settings.set_raw();
        settings.set_baud_rate(line.baud)?;
        settings.set_char_size(CharSize::Bits8);
        settings.set_stop_bits(if line.has_two_stop_bits { StopBits::Two } else { StopBits::One });
        settings.set_parity(match line.parity {
            Parity::None => serial2_tokio::Parity::None,
            Parity::Even => serial2_tokio::Parity::Even,
            Parity::Odd => serial2_tokio::Parity::Odd,
        });
        Ok(settings)
    })?;
    Ok((rtu::attach(port.try_clone()?), port))
}

impl Connection {
    async fn open(server: &Socket) -> Result<Connection, String> {
        let (context, serial) = match Serial::of(server) {
            Some(line) => {
                let (context, port) = open_serial(&line).map_err(|error| error.to_string())?;
                (context, Some((port, GAP.1.max(Duration::from_secs(GAP.0) / line.baud))))
            }
            None => (tcp::attach(crate::tcp::connect(server).await?), None),
        };
        Ok(Connection { context, serial, heard: HashMap::new(), is_owed_a_reply: false })
    }

    /// `None` if no reply comes in time.
    async fn call(
        &mut self,
        unit: u8,
        request: Request<'_>,
        limit: Duration,
    ) -> Option<tokio_modbus::Result<Response>> {
        if let Some((port, gap)) = &self.serial {
            sleep(*gap).await;
            // A port that has gone says so at the write.
            let _ = port.discard_input_buffer();
        }
        self.context.set_slave(Slave(unit));
        let was_owed = std::mem::replace(&mut self.is_owed_a_reply, true);
        let reply = timeout(limit, self.context.call(request)).await.ok()?;
        self.is_owed_a_reply = was_owed;
        self.heard.insert(unit, Instant::now());
        Some(reply)
    }

    fn serves_another(&self, unit: u8) -> bool {
        self.heard.iter().any(|(other, time)| *other != unit && time.elapsed() < PATIENCE)
    }
}

/// One unit's use of a bus, which ends when the bus loses its connection.
pub(crate) struct Seat {
    bus: Arc<Bus>,
    unit: u8,
    losses: u64,
}

impl Seat {
    pub(crate) async fn take(bus: &Arc<Bus>, unit: u8) -> Result<Seat, String> {
        let mut state = bus.state.lock().await;
        if state.connection.is_none() {
            state.connection = Some(Connection::open(&bus.server).await?);
        }
        Ok(Seat { bus: bus.clone(), unit, losses: state.losses.0 })
    }

    /// An error is the reason why the unit's link is lost. One that is silent costs the others only its time limit.
    pub(crate) async fn call(
        &self,
        request: Request<'_>,
        limit: Duration,
    ) -> Result<Result<Response, ExceptionCode>, String> {
        let State { connection, losses } = &mut *self.bus.state.lock().await;
        let silence = format!("it has not answered within {} ms", limit.as_millis());
        let cause = loop {
            let Some(open) = connection.as_mut().filter(|_| losses.0 == self.losses) else {
                return Err(losses.1.clone());
            };
            match open.call(self.unit, request.clone(), limit).await {
                Some(Ok(reply)) => return Ok(reply),
                None if open.serial.is_some() || open.serves_another(self.unit) => return Err(silence),
                None => break silence,
                // That may have been the late reply, which only a new connection leaves behind.
                Some(Err(tokio_modbus::Error::Protocol(_))) if open.is_owed_a_reply => {
                    *connection = None;
                    match Connection::open(&self.bus.server).await {
                        Ok(fresh) => *connection = Some(fresh),
                        Err(cause) => break cause,
                    }
                }
                // At the end of the stream the library gives whatever error the system had last.
                Some(Err(tokio_modbus::Error::Transport(error))) if error.raw_os_error().is_some() => {
                    break open
                        .serial
                        .as_ref()
                        .map_or("the server has closed the connection".to_owned(), |_| error.to_string());
                }
                Some(Err(_)) => break MALFORMED.to_owned(),
            }
        };
        (*connection, *losses) = (None, (losses.0 + 1, cause.clone()));
        Err(cause)
    }
}
