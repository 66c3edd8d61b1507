//! The command line of the commands that look after a cluster.

use std::path::PathBuf;

use clap::{Args, Subcommand, ValueEnum, value_parser};
use waterbear_engine::Time;

use crate::arguments::time;
use crate::hosting::Role;

#[derive(Subcommand)]
pub enum ClusterCommand {
    /// List the cluster's members, and bring the client's list of nodes up to date
    Members {
        #[arg(long)]
        json: bool,
    },
    /// Print a token with which one new member can join, once
    Invite(Invite),
    /// Make this machine's keys, and exchange a token for a certificate
    Join {
        /// What `invite` has printed, or - to read it from standard input
        token: String,
        /// The member's file, which must be new
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Let a node that has joined and is running vote, in the repository and as a validator
    Admit {
        name: String,
        /// Go ahead only if its validator has this key, as `join` has printed it
        #[arg(long)]
        key: Option<String>,
    },
    /// Withdraw a member's certificate or token; a node also loses its votes
    Revoke { name: String },
    /// Give a member a new key and certificate, even while it runs
    Rotate {
        /// The member's file; by default, the one that --config names
        file: Option<PathBuf>,
        /// Its data folder, if that is not beside the file
        #[arg(long, value_name = "DIR")]
        data: Option<PathBuf>,
        /// Only withdraw the old key, after a rotation that was left unfinished
        #[arg(long)]
        finish: bool,
    },
    /// Write everything in the repository to a file
    Backup { file: PathBuf },
    /// Show or set how much history is kept
    Retention {
        /// Plans, and as many incidents
        #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(10..1_000_000))]
        history: Option<u64>,
        /// Entries of the audit trail
        #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(100..10_000_000))]
        audit: Option<u64>,
    },
    /// Print who has done what, or verify that this record has not been tampered with
    Audit(Audit),
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Kind {
    /// Reads status, history, values and traces
    Viewer,
    /// Also changes the plant
    Operator,
    /// Also manages members and backups
    Admin,
    /// The agent of the device that has this name in the project
    Device,
    /// An outside generator
    Generator,
    /// A node that only validates
    Validator,
    /// A node with every role, or with those of --roles
    Node,
}

#[derive(Args)]
pub struct Invite {
    pub name: String,
    #[arg(long)]
    pub role: Kind,
    /// For a node: the roles that it may take
    #[arg(long, value_delimiter = ',')]
    pub roles: Vec<Role>,
    /// Where it will listen, unless it is a person
    #[arg(long, value_name = "HOST:PORT")]
    pub address: Option<String>,
    /// For a viewer or an operator: every plant of the cluster, and not only the one of --plant
    #[arg(long, conflicts_with = "in_plant")]
    pub all_plants: bool,
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = time)]
    pub valid_for: Time,
}

#[derive(Args)]
pub struct Audit {
    /// One line of JSON for each entry, which --file can verify later
    #[arg(long, conflicts_with = "verify")]
    pub json: bool,
    /// Check the chain of hashes, and that it meets what each node has and what was verified last time
    #[arg(long)]
    pub verify: bool,
    /// Read the entries from what --json has written, or from a backup, and not from the cluster
    #[arg(long, value_name = "FILE")]
    pub file: Option<PathBuf>,
    /// An entry that the trail must hold, as an earlier --verify has printed it
    #[arg(long, value_name = "NUMBER:HASH", requires = "verify")]
    pub anchor: Vec<String>,
}
