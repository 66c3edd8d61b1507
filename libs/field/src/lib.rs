//! What a block that talks to equipment means: its ports as a [`Terminal`], its ID as an [`Address`], and its values as
//! bytes or registers. The syntax and the encodings are those of 4diac FORTE. Nothing here opens a socket.

mod address;
mod asn1;
mod binding;
mod boundary;
mod carriage;
mod encoding;
pub mod modbus;
pub mod opcua;
mod stand_in;
mod terminal;
mod text;

pub use address::{Address, Broker, Socket};
pub use binding::{Terminals, terminals};
pub use boundary::{address, boundary, equipment, lacks_init};
pub use carriage::deliver_once;
pub use encoding::{Encoding, Undecoded};
pub use stand_in::add_stand_ins;
pub use terminal::pin_kind;
pub use terminal::{Kind, Ports, Shape, Terminal};
