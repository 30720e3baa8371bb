//! Long chains of handovers, signed with a cluster's real keys in place of as many ceremonies.

use std::fs;
use std::sync::Arc;

use alea_config::ReplicaConfig;
use alea_crypto::{Domain, Signer};
use alea_wire::membership::{Epoch, EpochConfig, Handover, LaterVersion, Member, MemberId};
use alea_wire::{Checkpoint, Digest, LedgerState, Signature, Slot, Statement};

use crate::harness::Cluster;

impl Cluster {
    /// Gives each replica, none of which has run, a past of `epochs` renewals in one
    /// `handovers.toml`, as earlier releases kept it. Every epoch has the first one's keys.
    pub fn forge_past(&self, epochs: u32) {
        let home = |id| format!("replica-{id}");
        let load = |id| ReplicaConfig::load(self.path(&format!("{}/replica.toml", home(id))));
        let configs = Vec::from_iter((0..self.size()).map(|id| load(id).unwrap()));
        let cluster = &configs[0].cluster;
        let signer =
            |it: &ReplicaConfig| Signer::new(Arc::clone(&cluster.keys), it.secret_share.clone());
        let mut signers = Vec::from_iter(
            configs
                .iter()
                .take(cluster.committee().quorum())
                .map(signer),
        );
        let members = cluster.replicas.iter().zip(cluster.keys.share_keys());
        let members = Vec::from_iter(members.map(|(it, share_key)| Member {
            id: it.member,
            contact: it.contact(),
            share_key,
        }));
        let mut text = String::from("version = 2\n");
        for epoch in (0..epochs).map(Epoch) {
            let epoch_config = EpochConfig {
                epoch: epoch.next(),
                batch_bytes_max: cluster.batch_bytes_max as u32,
                batch_bytes_ever: cluster.batch_bytes_max as u32,
                next_id: MemberId(members.len() as u16),
                group_key: cluster.keys.group_key(),
                version: LaterVersion::Two,
                members: members.clone(),
                departed: Vec::new(),
            };
            let statement = Statement {
                ledger: LedgerState {
                    round: epoch.first_round() + 1,
                    ..LedgerState::default()
                },
                window_hash: Digest::default(),
                heads: vec![Slot(0); members.len()],
            }
            .with_reconfig(Some(epoch_config.digest()));
            let message = statement.subject().message(epoch.signing_id(cluster.id));
            let shares = signers
                .iter_mut()
                .map(|it| (it.index(), it.sign(Domain::Checkpoint, &message)));
            let shares = Vec::from_iter(shares);
            let signature = Signature(signers[0].combine_unchecked(&shares).unwrap());
            let checkpoint = Checkpoint {
                statement,
                signature,
            };
            let bytes = hex::encode(
                Handover {
                    checkpoint,
                    epoch_config,
                }
                .to_bytes(),
            );
            text += &format!("\n[[handovers]]\nbytes = \"{bytes}\"\n");
        }
        for id in 0..self.size() {
            fs::write(
                self.path(&format!("{}/data/handovers.toml", home(id))),
                &text,
            )
            .unwrap();
        }
    }
}
