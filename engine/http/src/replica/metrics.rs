//! A replica's status in Prometheus's text format.

use alea_config::Cluster;
use alea_wire::client::Status;
use alea_wire::health::Trouble;

const COUNTER: &str = "counter";
const GAUGE: &str = "gauge";

/// Each row: a counter of the status, the labels that the further parts of its name fill, and the
/// metric's name, type and help. A counter with `_ns` in its name is shown in seconds.
#[rustfmt::skip]
const METRICS: &[(&str, &[&str], &str, &str, &str)] = &[
    ("position", &[], "ordered_transactions_total", COUNTER, "Transactions in the durable log."),
    ("requests", &[], "ordered_requests_total", COUNTER, "Requests in the durable log."),
    ("oldest", &[], "oldest_position", GAUGE, "The oldest position that is kept."),
    ("uncovered", &[], "uncheckpointed_transactions", GAUGE, "Ordered transactions that no checkpoint covers yet."),
    ("epoch", &[], "epoch", GAUGE, "How many changes of members or keys lie behind the cluster."),
    ("healthy", &[], "healthy", GAUGE, "1 if the replica can order now."),
    ("has_trouble", &["kind"], "trouble", GAUGE, "1 while the replica cannot order for this reason."),
    ("rejoining", &[], "rejoining", GAUGE, "1 while the replica holds back signatures after losing its disk."),
    ("needed", &[], "peers_needed", GAUGE, "How many peers it must reach to order."),
    ("connected", &["peer"], "peer_connected", GAUGE, "1 if votes and batches can reach the peer."),
    ("lag", &["peer"], "peer_lag_rounds", GAUGE, "How many rounds the peer last said it was behind."),
    ("cycle_ns", &[], "proposer_cycle_seconds", GAUGE, "How long this replica's batches are taking from proposal to delivery, or 0 with none under way."),
    ("round_trip_ns", &["peer"], "peer_round_trip_seconds", GAUGE, "The round trip to the peer, as TCP last measured it."),
    ("sent_bytes", &["peer"], "peer_sent_bytes_total", COUNTER, "Bytes of batches sent to the peer."),
    ("received_bytes", &["peer"], "peer_received_bytes_total", COUNTER, "Bytes of batches received from the peer."),
    ("limited_ns", &["by"], "proposer_limited_seconds_total", COUNTER, "Time in which this kept the replica from proposing more."),
    ("misbehaviour", &["peer"], "peer_faults_total", COUNTER, "Things the peer did that no correct replica does."),
    ("faults", &["peer", "kind"], "peer_faults_by_kind_total", COUNTER, "The same, by kind."),
    ("rounds", &[], "rounds_total", COUNTER, "Binary agreements delivered. Divided by batches, this is sigma."),
    ("batches", &[], "batches_total", COUNTER, "Batches delivered."),
    ("coins", &[], "coins_total", COUNTER, "Threshold coins tossed."),
    ("fetched", &[], "fetched_batches_total", COUNTER, "Batches that had to be fetched from peers."),
    ("backfilled", &[], "backfilled_stretches_total", COUNTER, "Runs of old blocks fetched from peers to fill a gap in the log."),
    ("repairs", &[], "repaired_batches_total", COUNTER, "Damaged batches overwritten with a peer's copy."),
    ("proposed", &[], "proposed_batches_total", COUNTER, "Its own batches delivered."),
    ("proposed_transactions", &[], "proposed_transactions_total", COUNTER, "Transactions in its own batches."),
    ("batch_size", &[], "batch_size", GAUGE, "B, the most transactions in a batch."),
    ("waiting_bytes", &[], "waiting_bytes", GAUGE, "Requests that wait for a batch."),
    ("batch_bytes", &[], "undelivered_bytes", GAUGE, "Undelivered batches in memory."),
    ("watches", &[], "awaited_requests", GAUGE, "Requests that clients await."),
    ("connections", &["port", "kind"], "connections", GAUGE, "Open connections."),
    ("connections_max", &["port", "kind"], "connections_max", GAUGE, "The limit on them."),
    ("admitted", &["port", "kind"], "connections_admitted_total", COUNTER, "Connections that were given a place."),
    ("turned_away", &["port", "kind"], "connections_turned_away_total", COUNTER, "Connections refused or displaced at the limit."),
    ("disk_free", &[], "disk_free_bytes", GAUGE, "Free space on the log's file system."),
    ("disk_needed", &[], "disk_needed_bytes", GAUGE, "The free space that the log needs to reach its retention and go on."),
    ("disk_seconds_left", &[], "disk_seconds_left", GAUGE, "How long until the disk is full, at the pace of the last 10 to 20 minutes. Absent while it is not filling."),
    ("disk_reads", &[], "disk_reads_total", COUNTER, "Batches read from the disk for readers."),
    ("queue", &["queue"], "queue_depth", GAUGE, "Items in a role's mailboxes."),
    ("stage_ns", &["stage"], "stage_seconds_total", COUNTER, "Time that its own batches, and log syncs, spent in a stage."),
    ("stage_count", &["stage"], "stage_passes_total", COUNTER, "How many passed through the stage."),
    ("shard_received_bytes", &["shard"], "shard_received_bytes_total", COUNTER, "Bytes of peers' batches that a network shard has decrypted and hashed."),
    ("shard_cpu_ns", &["role", "shard"], "shard_cpu_seconds_total", COUNTER, "CPU time of a shard. Its rate is the shard's busy share."),
];

pub(crate) fn build_info(cluster: &Cluster) -> String {
    let (release, version) = (alea_wire::Release::THIS, cluster.version);
    format!(
        "# HELP alea_build_info The release that runs, and the version of the cluster's rules.\n\
         # TYPE alea_build_info gauge\n\
         alea_build_info{{release=\"{release}\",version=\"{version}\"}} 1\n"
    )
}

pub(crate) fn render(status: &Status, cluster: &Cluster) -> String {
    let counters = counters(status, cluster);
    let mut page = build_info(cluster);
    for (source, labels, name, kind, help) in METRICS {
        page += &format!("# HELP alea_{name} {help}\n# TYPE alea_{name} {kind}\n");
        for (counter, value) in &counters {
            let mut parts = counter.split('.');
            if parts.next() != Some(source) {
                continue;
            }
            let labels: Vec<_> = labels
                .iter()
                .zip(parts)
                .map(|(label, part)| format!("{label}=\"{part}\""))
                .collect();
            let labels = if labels.is_empty() {
                String::new()
            } else {
                format!("{{{}}}", labels.join(","))
            };
            let value = if source.ends_with("_ns") {
                (*value as f64 / 1e9).to_string()
            } else {
                value.to_string()
            };
            page += &format!("alea_{name}{labels} {value}\n");
        }
    }
    page
}

/// The status's counters, and its other fields in the same form.
fn counters(status: &Status, cluster: &Cluster) -> Vec<(String, u64)> {
    let covered = status
        .checkpoint
        .as_ref()
        .map_or(0, |checkpoint| checkpoint.statement.ledger.position);
    let troubles = Vec::from_iter(status.troubles().into_iter().map(Trouble::name));
    let fields = [
        ("healthy", troubles.is_empty().into()),
        ("position", status.ledger.position),
        ("requests", status.ledger.requests),
        ("oldest", status.oldest),
        ("uncovered", status.ledger.position.saturating_sub(covered)),
        ("rejoining", status.rejoining.into()),
        ("needed", cluster.committee().all_correct() as u64 - 1),
    ];
    let mut counters = status.counters.clone();
    counters.extend(fields.map(|(name, value)| (name.to_owned(), value)));
    for name in Trouble::NAMES {
        counters.push((
            format!("has_trouble.{name}"),
            troubles.contains(name).into(),
        ));
    }
    for peer in cluster.members().filter(|peer| *peer != status.id) {
        // A series that appeared only with the first fault would show no increase for it.
        let prefix = format!("faults.{peer}.");
        let faults = status
            .counters
            .iter()
            .filter(|(name, _)| name.starts_with(&prefix));
        counters.push((
            format!("misbehaviour.{peer}"),
            faults.map(|(_, count)| count).sum(),
        ));
        counters.push((
            format!("connected.{peer}"),
            status.connected.contains(&peer).into(),
        ));
    }
    counters
}
