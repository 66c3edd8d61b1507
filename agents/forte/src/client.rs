//! Requests to a device, and their replies.

use std::io::ErrorKind;

use waterbear_management::Caller;
use waterbear_model::xml::{Element, escape};

/// Some versions of FORTE cut what they give for READ to this length, or refuse to give it.
const CUT_LENGTH: usize = 7;

pub(crate) const UNKNOWN_TYPE: &str = "UNSUPPORTED_TYPE";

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

pub(crate) struct Client(Caller);

impl Client {
    pub(crate) fn new(address: &str) -> Client {
        Client(Caller::new(address))
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.0.is_connected()
    }

    /// An empty resource stands for the device.
    fn request(&mut self, resource: &str, action: &str, body: &str) -> Answer<Element> {
        let reply = self.0.request(resource, action, body).map_err(|error| match error.kind() {
            ErrorKind::InvalidInput | ErrorKind::Other => {
                Failure::Other(format!("a request to FORTE has failed: {error}"))
            }
            _ => Failure::Silent(error),
        })?;
        reply.get("Reason").map(str::to_owned).map_or(Ok(reply), |reason| Err(Failure::Refused(reason)))
    }

    /// CREATE, DELETE, START or STOP for a block, or for a resource of the device.
    pub(crate) fn block(&mut self, resource: &str, action: &str, name: &str, ty: &str) -> Answer {
        self.request(resource, action, &format!("<FB Name=\"{}\" Type=\"{}\" />", escape(name), escape(ty))).map(drop)
    }

    /// Creates a block or a resource, with the first of its type's names that the device knows.
    pub(crate) fn create(&mut self, resource: &str, name: &str, spellings: &[String]) -> Answer {
        let mut answers = spellings.iter().map(|ty| self.block(resource, "CREATE", name, ty));
        let is_unknown = |answer: &Answer| matches!(answer, Err(Failure::Refused(reason)) if reason == UNKNOWN_TYPE);
        answers.find(|answer| !is_unknown(answer)).unwrap_or_else(|| Err(Failure::Refused(UNKNOWN_TYPE.to_owned())))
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

    /// A string is watched, since READ gives it without its quotes, and an empty one not at all.
    pub(crate) fn read(&mut self, resource: &str, port: &str, is_string: bool) -> Answer<String> {
        let reply = match self.ends(resource, "READ", [port, ""], "") {
            Err(Failure::Refused(reason)) if reason == "INVALID_OBJECT" => return self.watch(resource, port),
            reply => reply?,
        };
        match reply.child("Connection").and_then(|connection| connection.attribute("Destination")) {
            Some(value) if value.len() != CUT_LENGTH && !is_string => Ok(value.to_owned()),
            _ => self.watch(resource, port),
        }
    }

    /// Reads a value through a watch that lasts only for that.
    fn watch(&mut self, resource: &str, port: &str) -> Answer<String> {
        let watch = format!("<Watch Source=\"{}\" Destination=\"*\" />", escape(port));
        self.request(resource, "CREATE", &watch)?;
        let reply = self.request("", "READ", "<Watches/>");
        unless_refused(self.request(resource, "DELETE", &watch).map(drop))?;
        let (reply, (block, name)) = (reply?, port.rsplit_once('.').unwrap_or(("", port)));
        let found = reply.child("Watches").and_then(|all| {
            [resource, block, name].into_iter().try_fold(all, |outer, name| {
                outer.elements().find(|inner| inner.get("name").is_some_and(|given| given.eq_ignore_ascii_case(name)))
            })
        });
        let value = found.and_then(|port| port.child("Data")?.attribute("value"));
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

#[cfg(test)]
mod tests {
    use waterbear_management::{read_string, write_string};

    use super::*;

    /// Gives the requests that a device has got, which answers with each of these in turn.
    fn talk(replies: &'static [&str], work: impl FnOnce(Client)) -> Vec<String> {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let client = Client::new(&listener.local_addr().unwrap().to_string());
        let device = std::thread::spawn(move || {
            let (mut stream, _) = listener.accept().unwrap();
            let answer = |reply: &&str| {
                let request = read_string(&mut stream).and_then(|_| read_string(&mut stream)).unwrap();
                write_string(&mut stream, reply).unwrap();
                request
            };
            replies.iter().map(answer).collect()
        });
        work(client);
        device.join().unwrap()
    }

    #[test]
    fn a_value_that_is_cut_refused_or_empty_is_watched() {
        const WATCHES: &str = r#"<Response><Watches><Resource name="R"><FB name="App.B"><Port name="Q"><Data value="1"/></Port>
            <Port name="IN"><Data value="123456789"/></Port></FB></Resource></Watches></Response>"#;
        const DONE: &str = "<Response/>";
        let talks: [&[&str]; 3] = [
            &[r#"<Response><Connection Source="App.B.IN" Destination="1234567"/></Response>"#, DONE, WATCHES, DONE],
            &[r#"<Response Reason="INVALID_OBJECT"/>"#, DONE, WATCHES, DONE],
            &[DONE, DONE, WATCHES, DONE],
        ];
        for replies in talks {
            let requests =
                talk(replies, |mut client| assert_eq!(client.read("R", "App.B.IN", false).unwrap(), "123456789"));
            assert!(requests[3].contains("DELETE"));
        }
    }

    #[test]
    fn a_type_is_asked_for_by_each_of_its_names() {
        let names = ["E_SR", "iec61499::events::E_SR", "unasked"].map(str::to_owned);
        let replies = &[r#"<Response Reason="UNSUPPORTED_TYPE"/>"#, "<Response/>"];
        let requests = talk(replies, |mut client| client.create("R", "Latch", &names).unwrap());
        assert!(requests[1].contains(r#"Type="iec61499::events::E_SR""#));
    }
}
