//! What work costs, and the cores that do it.

use crate::Simulation;
use alea_protocol::{Job, Time};
use std::time::Duration;

/// What work costs. The fields that end in `nanos` are per byte.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CpuCosts {
    /// Making a share.
    pub sign: Duration,
    /// Checking a signature, also after combining.
    pub verify: Duration,
    /// Checking one more in the same batch.
    pub verify_folded: Duration,
    /// Combining, per share.
    pub combine_per_share: Duration,
    /// Sending or receiving a frame.
    pub message: Duration,
    /// Sending or receiving, with TLS.
    pub byte_nanos: f64,
    /// Hashing.
    pub hash_nanos: f64,
    /// Copying.
    pub copy_nanos: f64,
    /// Starting a write and its sync.
    pub commit: Duration,
    /// Handing bytes to the disk.
    pub store_nanos: f64,
    /// Waiting for the disk, which takes no CPU time.
    pub disk_nanos: f64,
    /// Erasure coding and hashing the shards, per byte of the value.
    pub encode_nanos: f64,
    /// Restoring missing shards.
    pub restore: Duration,
    /// The same, per byte of the value.
    pub restore_nanos: f64,
    /// Threshold-encrypting a key.
    pub encrypt: Duration,
    /// Checking one of a batch of ciphertexts, and making a share of its key.
    pub decryption_share: Duration,
    /// Symmetric encryption or decryption.
    pub cipher_nanos: f64,
}

impl CpuCosts {
    /// One Zen 4 core, rounded from what `alea figures` measures there.
    pub const ZEN_4: Self = Self {
        sign: Duration::from_micros(190),
        verify: Duration::from_micros(1050),
        verify_folded: Duration::from_micros(130),
        combine_per_share: Duration::from_micros(40),
        message: Duration::from_micros(5),
        byte_nanos: 0.4,
        hash_nanos: 0.12,
        copy_nanos: 0.03,
        commit: Duration::from_micros(60),
        store_nanos: 0.1,
        disk_nanos: 1.0,
        encode_nanos: 0.8,
        restore: Duration::from_micros(1200),
        restore_nanos: 1.3,
        encrypt: Duration::from_micros(700),
        decryption_share: Duration::from_micros(1000),
        cipher_nanos: 0.2,
    };
}

pub(crate) fn for_bytes(bytes: usize, nanos: f64) -> Duration {
    Duration::from_nanos((bytes as f64 * nanos) as u64)
}

impl Simulation {
    fn core_of(&self, node: usize) -> usize {
        node % self.cores.len()
    }

    /// When a node's core has done all it was given.
    pub(crate) fn core_free(&self, node: usize) -> Time {
        self.now.max(self.cores[self.core_of(node)])
    }

    /// Occupies a node's core. Returns when the work is done.
    pub(crate) fn charge(&mut self, node: usize, cost: impl Fn(&CpuCosts) -> Duration) -> Time {
        let Some(cpu) = &self.config.cpu else {
            return self.now;
        };
        let (core, done) = (self.core_of(node), self.core_free(node) + cost(cpu));
        self.cores[core] = done;
        done
    }

    /// As in the server, checks that wait for the core together share their pairings.
    pub(crate) fn charge_job(&mut self, node: usize, job: &Job) -> Time {
        let shares = match job {
            Job::Sign(_) => return self.charge(node, |cpu| cpu.sign),
            Job::Verify { .. } => 0,
            Job::Combine { shares, .. } => shares.len() as u32,
        };
        // Shares from all replicas are checked against each other, for about one share's cost more.
        let committee = self.epoch_of(node).parameters.committee;
        if shares as usize == committee.size() && committee.size() > committee.quorum() {
            return self.charge(node, |cpu| cpu.combine_per_share * (shares + 1));
        }
        let folded = self.nodes[node].hardware.fold_start >= Some(self.now);
        if !folded {
            self.nodes[node].hardware.fold_start = Some(self.core_free(node));
        }
        self.charge(node, |cpu| match folded {
            true => cpu.combine_per_share * shares + cpu.verify_folded,
            false => cpu.combine_per_share * shares + cpu.verify,
        })
    }

    /// A request is received, hashed and copied into a batch. Its client, if on the same machine,
    /// fills, packs, hashes and sends it on whichever core is free first.
    pub(crate) fn charge_request(&mut self, node: usize, bytes: usize) {
        let bytes = bytes * self.config.scale;
        let cost = |cpu: &CpuCosts, copies: f64| {
            let nanos = cpu.byte_nanos + cpu.hash_nanos + copies * cpu.copy_nanos;
            cpu.message + for_bytes(bytes, nanos)
        };
        self.charge(node, |cpu| cost(cpu, 1.0));
        if self.config.shared_cores.is_some() {
            let idlest = (0..self.cores.len()).min_by_key(|&core| self.cores[core]);
            self.charge(idlest.unwrap_or(0), |cpu| cost(cpu, 3.0));
        }
    }
}
