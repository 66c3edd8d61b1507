//! The administration's gRPC service.

use tonic::{Request, Response, Status};
use waterbear_catalog::Catalog;
use waterbear_membership::{
    Authority, Caller, DEFAULT_RETENTION, Error, Keys, Repository, TlsKey, Transaction, key_id, note, sees, sees_all,
};
use waterbear_proto::administration_server::Administration;
use waterbear_proto::*;

use crate::{invitations, members, plants};

const AUDIT_PAGE: u32 = 1000;
const LEAST_RETENTION: Retention = Retention { history: 10, audit: 100 };

/// The gRPC service for a cluster's members, its plants and its audit trail.
pub struct AdministrationService {
    /// The repository that holds the roster, the invitations and the trail.
    pub repository: Repository,
    /// The catalog that compiles and stores the project of a plant that is added.
    pub catalog: Catalog,
    /// The private key of the authority that issues the members' certificates, in PEM.
    pub authority_key: String,
}

impl AdministrationService {
    fn issue(&self, member: &Member, key: &[u8]) -> Result<String, Error> {
        let authority = TlsKey::from_pem(&self.authority_key)
            .map_err(|_| Error::Unavailable("it lacks the authority's key".to_owned()))?;
        Authority(authority).issue(member, key).map_err(|error| Error::Invalid(error.to_string()))
    }
}

#[tonic::async_trait]
impl Administration for AdministrationService {
    async fn list_members(
        &self,
        request: Request<ListMembersRequest>,
    ) -> Result<Response<ListMembersResponse>, Status> {
        let (repository, member) = (&self.repository, Caller::of(&request)?.member);
        let stored = repository.roster().await?.value;
        // The view sets a forged list of validators aside, and the owner is to hear of that.
        let electorate = stored.electorate.clone();
        repository.peers.adopt(stored);
        let (view, mut invitations) = (repository.peers.view(), invitations::open(repository).await?);
        invitations.retain(|invitation| sees(&member, &invitation.plant));
        let plants = view.plants.values().filter(|plant| sees(&member, &plant.name)).cloned().collect();
        let mut list = ListMembersResponse {
            roster: Some(Roster { plants, electorate, ..view.roster_for(&member) }),
            manager: repository.get(&repository.office()).await?.value,
            nodes: repository.peers.describe_nodes().await,
            invitations,
            ..ListMembersResponse::default()
        };
        for plant in view.plants.keys().filter(|name| request.get_ref().plans && sees(&member, name)) {
            let records = repository.in_plant(plant);
            let plan =
                records.get(&records.keys.record(Keys::PLANS, records.configuration().await?.value.plan)).await?.value;
            match *plant == repository.peers.directory.home {
                true => list.current_plan = Some(plan),
                false => list.current_plans.push(plan),
            }
        }
        Ok(Response::new(list))
    }

    async fn add_plant(&self, request: Request<AddPlantRequest>) -> Result<Response<PlantEntry>, Status> {
        Ok(Response::new(plants::add(&self.catalog, Caller::of(&request)?.name(), request.into_inner()).await?))
    }

    async fn label_plant(&self, request: Request<LabelPlantRequest>) -> Result<Response<PlantEntry>, Status> {
        Ok(Response::new(plants::label(&self.repository, Caller::of(&request)?.name(), request.get_ref()).await?))
    }

    async fn remove_plant(
        &self,
        request: Request<RemovePlantRequest>,
    ) -> Result<Response<RemovePlantResponse>, Status> {
        let revoked = plants::remove(&self.repository, Caller::of(&request)?.name(), request.get_ref()).await?;
        Ok(Response::new(RemovePlantResponse { revoked }))
    }

    async fn invite(&self, request: Request<Invitation>) -> Result<Response<Roster>, Status> {
        Ok(Response::new(
            invitations::invite(&self.repository, Caller::of(&request)?.name(), request.into_inner()).await?,
        ))
    }

    async fn join(&self, request: Request<JoinRequest>) -> Result<Response<JoinResponse>, Status> {
        let (request, directory) = (request.get_ref(), &self.repository.peers.directory);
        // No token is used up for a key that would get no certificate.
        self.issue(&Member::default(), &request.key)?;
        let (member, roster) = invitations::join(&self.repository, request).await?;
        self.repository.peers.adopt(roster);
        let view = self.repository.peers.view();
        let plant = view.plants.get(if member.plant.is_empty() { &directory.home } else { &member.plant });
        let PlantEntry { name: plant, project, .. } = plant.cloned().unwrap_or_default();
        Ok(Response::new(JoinResponse {
            certificate: self.issue(&member, &request.key)?,
            authority_key: if member.node == 0 { String::new() } else { self.authority_key.clone() },
            roster: Some(view.roster_for(&member)),
            member: Some(member),
            plant,
            project,
            owner: directory.owner.as_ref().map(|owner| owner.bytes()).unwrap_or_default(),
        }))
    }

    async fn admit(&self, request: Request<MemberRequest>) -> Result<Response<Roster>, Status> {
        Ok(Response::new(members::admit(&self.repository, Caller::of(&request)?.name(), request.get_ref()).await?))
    }

    async fn revoke(&self, request: Request<MemberRequest>) -> Result<Response<Roster>, Status> {
        Ok(Response::new(members::revoke(&self.repository, Caller::of(&request)?.name(), request.get_ref()).await?))
    }

    async fn rotate(&self, request: Request<RotateRequest>) -> Result<Response<RotateResponse>, Status> {
        let (caller, key) = (Caller::of(&request)?, Some(&request.get_ref().key).filter(|key| !key.is_empty()));
        let certificate = key.map(|key| self.issue(&caller.member, key)).transpose()?.unwrap_or_default();
        members::rekey(&self.repository, &caller, key.map(|key| key_id(key))).await?;
        Ok(Response::new(RotateResponse { certificate }))
    }

    async fn retain(&self, request: Request<Retention>) -> Result<Response<Retention>, Status> {
        let (caller, wanted) = (Caller::of(&request)?, request.into_inner());
        let edit = async |mut roster: Roster| {
            let (before, or) =
                (roster.retention.unwrap_or(DEFAULT_RETENTION), |new, old| if new == 0 { old } else { new });
            let after =
                Retention { history: or(wanted.history, before.history), audit: or(wanted.audit, before.audit) };
            let Retention { history, audit } = LEAST_RETENTION;
            if after.history < history || after.audit < audit {
                return Err(Status::invalid_argument(format!(
                    "at least {history} plans and {audit} audit entries are kept"
                )));
            }
            roster.retention = Some(after);
            let noted =
                note(caller.name(), "retention", &format!("{} plans, {} audit entries", after.history, after.audit));
            Ok((after != before).then(|| (roster, Transaction::default().noting(noted))))
        };
        Ok(Response::new(self.repository.amend(edit).await?.retention.unwrap_or(DEFAULT_RETENTION)))
    }

    async fn audit(&self, request: Request<AuditRequest>) -> Result<Response<AuditResponse>, Status> {
        let (member, view) = (Caller::of(&request)?.member, self.repository.peers.view());
        // A plant that has been removed has left its members' names.
        let is_fleet = view.plants.len() > 1 || view.roster.members.iter().any(|other| !sees(other, &member.plant));
        if is_fleet && !sees_all(&member) {
            return Err(Status::permission_denied(
                "the audit trail is about all plants, and only for those who see all",
            ));
        }
        let start = Keys::audit(request.get_ref().after.saturating_add(1));
        let entries = self.repository.scan(Keys::AUDIT, &start, AUDIT_PAGE).await?;
        Ok(Response::new(AuditResponse { entries: entries.into_iter().map(|entry| entry.value).collect() }))
    }
}
