//! Replicas that differ from those of a real cluster: faulty ones, and the baselines.
//!
//! They start through a hidden command, so that no flag of `alea run` can make one.

pub mod faulty;

use std::time::Duration;

use alea_baselines::{Baseline, Kind, control_bytes_max};
use alea_command::values;
use alea_config::ReplicaConfig;
use alea_engine::Builder;

/// The part that a replica plays in a benchmark. The default is an ordinary replica's.
#[derive(clap::Args, Debug, Default, PartialEq)]
pub struct Part {
    /// Run this protocol in place of Alea, on a cluster that has never run
    #[arg(long, value_parser = Kind::ALL.map(Kind::name))]
    pub(crate) baseline: Option<String>,
    /// Misbehave in this way
    #[arg(long)]
    pub(crate) fault: Option<faulty::Kind>,
    /// How long slow-proofs withholds each proof
    #[arg(long, value_parser = values::seconds)]
    pub(crate) proof_delay: Option<Duration>,
    /// Refuse what invalid-batches proposes
    #[arg(long)]
    pub(crate) refuse_invalid: bool,
}

impl Part {
    /// The hidden command. It takes these flags, and those of `alea run`.
    pub const COMMAND: &str = "lab-replica";

    /// The command and flags that start such a replica. An ordinary one is a plain `alea run`, so
    /// that a benchmark measures what an operator runs.
    pub(crate) fn words(&self) -> Vec<String> {
        let is_ordinary = *self == Self::default();
        let words = [
            Some(if is_ordinary { "run" } else { Self::COMMAND }.into()),
            (self.baseline.as_ref()).map(|name| format!("--baseline={name}")),
            self.fault.map(|kind| format!("--fault={}", kind.name())),
            (self.proof_delay).map(|delay| format!("--proof-delay={}", delay.as_secs_f64())),
            self.refuse_invalid.then(|| "--refuse-invalid".into()),
        ];
        words.into_iter().flatten().collect()
    }

    /// Makes the replica of `config` play this part.
    pub fn apply(&self, mut builder: Builder, config: &ReplicaConfig) -> Builder {
        if self.refuse_invalid {
            builder = faulty::refuse_invalid(builder);
        }
        if let Some(kind) = self.fault {
            builder = faulty::misbehave(builder, kind, self.proof_delay);
        }
        if let Some(kind) = self.baseline.as_deref().and_then(Kind::named) {
            let limit = control_bytes_max(&config.cluster.parameters());
            builder = builder.protocol(kind.name(), limit, move |settings, recovered| {
                let is_fresh = recovered.delivered.0 == 0 && recovered.votes.is_empty();
                assert!(is_fresh, "a baseline needs a cluster that has never run");
                Box::new(Baseline::new(kind, settings))
            });
        }
        builder
    }
}
