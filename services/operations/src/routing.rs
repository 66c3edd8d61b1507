//! Takes a request about a port to the device that has it. The agents know which that is, so this needs no leader.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use tonic::{Code, Response, Status};
use waterbear_membership::{Link, Peers, cause};
use waterbear_proto::DeviceRequest;
use waterbear_proto::agent_client::AgentClient;

const REMEMBERED_PORTS: usize = 4096;

fn is_silence(status: &Status) -> bool {
    std::error::Error::source(status).is_some() || status.code() == Code::Unavailable
}

/// A device that is away is not this node's failure, so the client must not try another node.
pub(crate) fn from_device<T>(device: &str, answer: Result<T, Status>) -> Result<T, Status> {
    answer.map_err(|status| match is_silence(&status) {
        true => Status::failed_precondition(format!("{device} does not answer: {}", cause(&status))),
        false => status,
    })
}

/// The device that last answered for each port of each plant.
#[derive(Default)]
pub(crate) struct Router(Mutex<HashMap<(String, String), String>>);

impl Router {
    pub(crate) async fn call<T, F>(
        &self,
        peers: &Peers,
        port: &str,
        call: impl Fn(AgentClient<Link>, DeviceRequest) -> F,
    ) -> Result<Response<T>, Status>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let known = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let mut candidates: Vec<String> = peers.devices().into_iter().rev().map(|device| device.name).collect();
        let port = (peers.directory.plant.clone(), port.to_owned());
        candidates.extend(known().get(&port).cloned());
        let (mut silent, mut redirections) = (Vec::<(String, Status)>::new(), 2 * candidates.len());
        while let Some(device) = candidates.pop() {
            let (agent, target) = peers.agent(&device)?;
            match call(agent, target).await {
                Err(status) if is_silence(&status) => {
                    candidates.retain(|candidate| *candidate != device);
                    silent.push((device, status));
                }
                Err(status)
                    if status.code() == Code::FailedPrecondition
                        && !status.details().is_empty()
                        && redirections > 0 =>
                {
                    let owner = String::from_utf8_lossy(status.details()).into_owned();
                    if let Some(at) = silent.iter().position(|failure| failure.0 == owner) {
                        return from_device(&owner, Err(silent.swap_remove(at).1));
                    }
                    redirections -= 1;
                    candidates.push(owner);
                }
                answer => {
                    let mut known = known();
                    if known.len() >= REMEMBERED_PORTS {
                        known.clear();
                    }
                    known.extend(answer.is_ok().then_some((port, device)));
                    return answer;
                }
            }
        }
        let (device, status) = silent.into_iter().next().ok_or_else(|| Status::not_found("no device is enrolled"))?;
        from_device(&device, Err(status))
    }
}
