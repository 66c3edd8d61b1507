//! Requests to a device, and their replies.

use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use waterbear_management::{read_string, write_string};
use waterbear_model::xml::{Element, escape};

const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    /// With FORTE's reason code. The request has had no effect.
    #[error("FORTE answers {0}")]
    Refused(String),
    /// The request may have had its effect.
    #[error("FORTE does not answer: {0}")]
    Silent(#[from] std::io::Error),
    #[error("{0}")]
    Other(String),
}

pub(crate) type Answer<T = ()> = Result<T, Failure>;

/// For a request that may have been made before.
pub(crate) fn unless_refused(answer: Answer) -> Answer {
    answer.or_else(|failure| if matches!(failure, Failure::Silent(_)) { Err(failure) } else { Ok(()) })
}

pub(crate) struct Client {
    address: String,
    stream: Option<TcpStream>,
    requests: u64,
}

impl Client {
    pub(crate) fn new(address: &str) -> Client {
        Client { address: address.to_owned(), stream: None, requests: 0 }
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.stream.is_some()
    }

    fn connect(&self) -> std::io::Result<TcpStream> {
        let address = self.address.to_socket_addrs()?.next().ok_or(std::io::ErrorKind::NotFound)?;
        let stream = TcpStream::connect_timeout(&address, PATIENCE)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE)).map(|()| stream)
    }

    /// An empty resource stands for the device.
    fn request(&mut self, resource: &str, action: &str, body: &str) -> Answer<Element> {
        self.requests += 1;
        let (mut bytes, id) = (Vec::new(), self.requests);
        let framed = write_string(&mut bytes, resource).and_then(|()| {
            write_string(&mut bytes, &format!("<Request ID=\"{id}\" Action=\"{action}\">{body}</Request>"))
        });
        framed.map_err(|error| Failure::Other(error.to_string()))?;
        let mut stream = self.stream.take().map_or_else(|| self.connect(), Ok)?;
        std::io::Write::write_all(&mut stream, &bytes)?;
        let text = read_string(&mut stream)?;
        self.stream = Some(stream);
        let reply = Element::parse(text.trim_end_matches('\0'), &Default::default());
        let reply =
            reply.map_err(|problem| Failure::Other(format!("FORTE's reply cannot be read: {}", problem.message)))?;
        reply.get("Reason").map(str::to_owned).map_or(Ok(reply), |reason| Err(Failure::Refused(reason)))
    }

    /// CREATE, DELETE, START or STOP for a block, or for a resource of the device.
    pub(crate) fn block(&mut self, resource: &str, action: &str, name: &str, ty: &str) -> Answer {
        self.request(resource, action, &format!("<FB Name=\"{}\" Type=\"{}\" />", escape(name), escape(ty))).map(drop)
    }

    fn ends(&mut self, resource: &str, action: &str, [source, destination]: [&str; 2], more: &str) -> Answer<Element> {
        let body =
            format!("<Connection Source=\"{}\" Destination=\"{}\"{more} />", escape(source), escape(destination));
        self.request(resource, action, &body)
    }

    pub(crate) fn connection(&mut self, resource: &str, action: &str, from: &str, to: &str) -> Answer {
        self.ends(resource, action, [from, to], "").map(drop)
    }

    pub(crate) fn write(&mut self, resource: &str, port: &str, value: &str) -> Answer {
        self.connection(resource, "WRITE", value, port)
    }

    /// FORTE gives an output's connections the value only when it is forced.
    pub(crate) fn write_output(&mut self, resource: &str, port: &str, value: &str) -> Answer {
        self.ends(resource, "WRITE", [value, port], " force=\"true\"")?;
        self.ends(resource, "WRITE", ["*", port], " force=\"false\"").map(drop)
    }

    pub(crate) fn trigger(&mut self, resource: &str, event: &str) -> Answer {
        self.write(resource, event, "$e")
    }

    pub(crate) fn read(&mut self, resource: &str, port: &str) -> Answer<String> {
        let reply = self.ends(resource, "READ", [port, ""], "")?;
        let value = reply.child("Connection").and_then(|connection| connection.attribute("Destination"));
        value.map(str::to_owned).ok_or_else(|| Failure::Other(format!("FORTE's reply has no value for {port}")))
    }

    pub(crate) fn start_resource(&mut self, resource: &str) -> Answer {
        self.request(resource, "START", "").map(drop)
    }

    /// The names of a resource's blocks, or of the device's resources.
    pub(crate) fn list(&mut self, resource: &str) -> Answer<Vec<String>> {
        let reply = self.request(resource, "QUERY", "<FB Name=\"*\" Type=\"*\" />")?;
        let blocks = reply.elements().flat_map(|list| list.all("FB"));
        Ok(blocks.filter_map(|block| block.get("name").or(block.get("Name"))).map(str::to_owned).collect())
    }
}
