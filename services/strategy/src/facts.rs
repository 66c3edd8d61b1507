//! Reads all that a decision about one incident needs.

use waterbear_adaptation::incident::{self, AwaitedPlan, Cause, Cover, Facts, Stage};
use waterbear_adaptation::{Generation, IncidentId, PlanId};
use waterbear_catalog::Catalog;
use waterbear_enactment::{age, stage};
use waterbear_membership::{Alias, Error, PlanName};
use waterbear_platform::now_us;
use waterbear_proto::{self as proto, Configuration, PlanRecord, Prepared, Situation, Verdict};

use crate::foresight::fault_name;
use crate::record::{self, Incident, read_offer};

/// One incident and what surrounds it, as the repository had them at one time.
pub(crate) struct Case {
    /// When the record was read, in microseconds since 1970.
    pub(crate) read_us: u64,
    pub(crate) record: proto::Incident,
    pub(crate) incident: Incident,
    pub(crate) current: Configuration,
    pub(crate) facts: Facts,
    /// What the generators are asked about.
    pub(crate) situation: Situation,
    /// The record behind [`Facts::prepared`].
    pub(crate) prepared: Prepared,
    /// The record behind [`Facts::awaited`].
    pub(crate) awaited: PlanRecord,
    /// The name under which the next plan is filed, unless one is awaited or the incident has ended.
    pub(crate) request: Option<Alias>,
}

fn awaited_plan(record: &PlanRecord) -> AwaitedPlan {
    let vetoes = record.device_votes.iter().filter(|vote| vote.verdict() == Verdict::Invalid);
    AwaitedPlan {
        stage: stage(record),
        to: Generation(record.plan.iter().flat_map(|plan| &plan.to).map(|to| to.generation).sum()),
        age: age(&record.steps),
        vetoes: vetoes.map(|vote| vote.voter.clone()).collect(),
    }
}

impl Case {
    /// A case with no facts but the configuration, which is enough to end the incident.
    pub(crate) fn new(catalog: &Catalog, record: proto::Incident, current: Configuration) -> Case {
        let incident = record::read(&record, &current);
        let situation = Situation {
            configuration: Some(current.clone()),
            goal: if matches!(incident.cause, Cause::Absence(_)) { String::new() } else { record.subject.clone() },
            absent: record.absent.clone(),
            excluded: record.excluded.clone(),
            plant: catalog.repository().peers.directory.plant.clone(),
        };
        let facts = Facts { current: Generation(current.generation), ..Facts::default() };
        Case {
            read_us: now_us(),
            record,
            incident,
            current,
            facts,
            situation,
            prepared: Prepared::default(),
            awaited: PlanRecord::default(),
            request: None,
        }
    }

    pub(crate) async fn read(catalog: &Catalog, id: u64) -> Result<Case, Error> {
        let repository = catalog.repository();
        let (record, current) = tokio::join!(repository.load::<proto::Incident>(id), repository.configuration());
        let mut case = Case::new(catalog, record?.value, current?.value);
        match &case.incident.stage {
            Stage::Resolved(_) => {}
            Stage::Unresolved(generation) if *generation >= case.facts.current => {}
            Stage::Open(incident::Escalation { awaited: Some(plan), .. }) => {
                case.awaited = repository.load(plan.0).await?.value;
                case.facts.awaited = Some(awaited_plan(&case.awaited));
            }
            Stage::Open(_) | Stage::Unresolved(_) => case.read_options(catalog).await?,
        }
        Ok(case)
    }

    async fn read_options(&mut self, catalog: &Catalog) -> Result<(), Error> {
        let repository = catalog.repository();
        let attempt = PlanName::Attempt(IncidentId(self.record.id), self.record.plans.len());
        let key = repository.keys.preparation(&fault_name(&self.situation));
        let (request, prepared, cover) =
            tokio::try_join!(repository.named::<PlanRecord>(attempt), repository.read(&key), self.cover(catalog))?;
        let prepared = prepared.value;
        let fits =
            prepared.generation == self.current.generation && prepared.council == repository.peers.advisers_digest();
        if fits && prepared.plan.is_some() {
            let offers = prepared.offers.iter().map(read_offer).collect();
            self.facts.prepared = Some(incident::Prepared { offers, chosen: prepared.chosen as usize });
            self.prepared = prepared;
        }
        self.facts.cover = cover;
        self.facts.filed = request.id().map(PlanId);
        self.request = Some(request);
        Ok(())
    }

    async fn cover(&self, catalog: &Catalog) -> Result<Option<Cover>, Error> {
        if let Cause::Absence(absent) = &self.incident.cause {
            let plant = catalog.plant(&self.current.project).await?;
            return Ok(plant.arrangement.absent.iter().eq(absent).then_some(Cover::Arranged));
        } else if self.record.project != self.current.project {
            return Ok(Some(Cover::OtherVersion));
        } else if self.record.offers.is_empty() || self.current.plan == 0 {
            return Ok(None);
        }
        let latest = catalog.repository().load::<PlanRecord>(self.current.plan).await?.value.plan;
        Ok(latest.filter(|plan| plan.incident == self.record.id).map(|plan| Cover::LatePlan(PlanId(plan.id))))
    }
}
