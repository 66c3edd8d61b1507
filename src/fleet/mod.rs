//! Commands about the many plants of one cluster.

mod plants;
mod rollouts;

use clap::Subcommand;
use waterbear_membership::ClusterClient;

use self::plants::PlantCommand;
use self::rollouts::Start;
use crate::arguments::Access;
use crate::output::Outcome;

#[derive(Subcommand)]
pub enum FleetCommand {
    /// List the cluster's plants
    Plants {
        /// Only those whose labels match, as in site=lyon,tier!=test
        #[arg(long, short = 'l', value_name = "LABELS")]
        select: Option<String>,
        #[arg(long)]
        json: bool,
    },
    /// Add a plant to the cluster, label one, or remove one
    #[command(subcommand)]
    Plant(PlantCommand),
    /// Carry a contract or a new version to many plants, canaries first, and take it back if their loss rises
    Rollout(Start),
    /// List the roll-outs, or follow one to its end
    Rollouts {
        id: Option<u64>,
        /// Print how it is now, and do not wait
        #[arg(long)]
        json: bool,
    },
    /// Halt a roll-out, and roll it back
    Abort { id: u64 },
}

pub async fn execute(access: &Access, command: FleetCommand) -> anyhow::Result<Outcome> {
    anyhow::ensure!(access.in_plant.is_none(), "this command takes no --plant; a selector names one as name=PLANT");
    let (credentials, peers) = access.connect()?;
    let api = ClusterClient::new(&peers);
    match command {
        FleetCommand::Plants { select, json } => plants::list(&api, select.unwrap_or_default(), json).await,
        FleetCommand::Plant(command) => plants::execute(&credentials, &peers, command).await,
        FleetCommand::Rollout(arguments) => rollouts::start(&api, arguments).await,
        FleetCommand::Rollouts { id, json } => rollouts::show(&api, id, json).await,
        FleetCommand::Abort { id } => rollouts::abort(&api, id).await,
    }
}
