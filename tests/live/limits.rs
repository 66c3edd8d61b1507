//! The limits on callers, the repository's own promises, and the standard gRPC services.

use std::time::Duration;

use tonic::Code;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;
use waterbear_membership::{Credentials, Link, Peers, Transaction};
use waterbear_proto::operator_client::OperatorClient;
use waterbear_proto::{PlantRequest, ReadRequest};

use crate::harness::{PAIR, Site};
use crate::members::Members;

fn link(credentials: &Credentials) -> Link {
    Peers::connect(credentials).unwrap().0.link(&credentials.nodes[0])
}

#[tokio::test]
async fn a_caller_beyond_its_limits_is_refused_and_others_are_not() {
    let site = Site::new(PAIR);
    let _up = site.up();
    site.join("vera", "vera --role viewer");
    let credentials = site.credentials(".waterbear/vera.toml");
    let (mut client, plant) =
        (OperatorClient::new(link(&credentials)), PlantRequest { plant: credentials.plant.clone() });
    let refusal = |status: tonic::Status| (status.code(), status.message().to_owned());
    let exhausted = |message: &str| (Code::ResourceExhausted, message.to_owned());

    let large = client.read(ReadRequest { target: None, port: "x".repeat(100_000) }).await.unwrap_err();
    assert_eq!(refusal(large), exhausted("this request may have 64 KiB"));

    let mut traces = Vec::new();
    for _ in 0..64 {
        traces.push(client.trace(plant.clone()).await.unwrap());
    }
    assert_eq!(
        refusal(client.trace(plant.clone()).await.unwrap_err()),
        exhausted("vera may have 64 calls and watches open at once")
    );
    site.ok("status");
    traces.clear();
    while client.history(plant.clone()).await.is_err() {}

    let mut flood = tokio::task::JoinSet::new();
    for mut client in std::iter::repeat_n(client, 32) {
        flood.spawn(async move {
            for _ in 0..5000 {
                let status = client.read(ReadRequest::default()).await.unwrap_err();
                if status.code() == Code::ResourceExhausted {
                    return Some(status);
                }
            }
            None
        });
    }
    assert_eq!(
        flood.join_next().await.unwrap().unwrap().map(refusal),
        Some(exhausted("vera may make 250 calls a second"))
    );
    site.ok("status");
}

#[tokio::test]
async fn anyone_may_check_health_and_a_member_may_list_the_services() {
    let site = Site::new(PAIR);
    let _up = site.up();
    let (member, mut stranger) =
        (site.credentials(".waterbear/client.toml"), site.credentials(".waterbear/client.toml"));
    stranger.certificate.clear();
    let health = HealthClient::new(link(&stranger)).check(HealthCheckRequest::default()).await.unwrap();
    assert_eq!(health.into_inner().status(), ServingStatus::Serving);

    let request = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::ListServices(String::new())),
    };
    let reflect = async |caller| {
        ServerReflectionClient::new(link(caller)).server_reflection_info(tokio_stream::once(request.clone())).await
    };
    assert_eq!(reflect(&stranger).await.unwrap_err().code(), Code::Unauthenticated);
    let answer = reflect(&member).await.unwrap().into_inner().message().await.unwrap().unwrap().message_response;
    let Some(MessageResponse::ListServicesResponse(list)) = answer else { panic!("{answer:?}") };
    assert!(list.service.iter().any(|service| service.name == "waterbear.v1.Operator"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_retry_is_applied_once_and_a_watch_resumes_under_a_new_leader() {
    let mut members = Members::running(PAIR);
    let repository = members.site.repository(".waterbear/node-1.toml");
    let put = |name: &str| {
        Transaction::default().expect(&format!("plants/test/{name}"), 0).put(&format!("plants/test/{name}"), &())
    };
    let (first, mut watcher) = (put("a"), repository.watch("plants/test/", 0));
    let began = watcher.next().await.unwrap().revision;
    let revision = repository.commit(first.clone()).await.unwrap();

    members.kill(&[&members.find("standing", "leader")]);
    assert_eq!((repository.commit(first).await.unwrap(), repository.commit(put("a")).await.unwrap()), (revision, None));
    repository.commit(put("b")).await.unwrap();
    for mut watcher in [watcher, repository.watch("plants/test/", began)] {
        assert_eq!(
            [watcher.next().await.unwrap().keys, watcher.next().await.unwrap().keys].concat(),
            ["plants/test/a", "plants/test/b"]
        );
        assert!(tokio::time::timeout(Duration::from_millis(300), watcher.next()).await.is_err());
    }
    assert_eq!(repository.watch("plants/", u64::MAX).next().await.unwrap_err().code(), Code::OutOfRange);
}

#[test]
fn idle_connections_keep_no_member_out() {
    let site = Site::new(PAIR);
    let _up = site.up();
    let address = site.credentials(".waterbear/client.toml").nodes.remove(0);
    let _idle: Vec<_> = (0..300).map(|_| std::net::TcpStream::connect(&address).unwrap()).collect();
    site.ok("status");
}
