//! Finding out from the log what became of requests that replicas no longer remember.

use std::collections::HashMap;

use alea_config::ClientConfig;
use alea_wire::RequestId;

use super::flight::Fate;
use crate::Reader;

/// The fate of each of `tickets`, whose requests have `anchor` and can lie only from `floor` on.
/// A correct replica must have seen that anchor lapse, or this waits until it does.
pub async fn search(
    config: ClientConfig,
    mut tickets: HashMap<RequestId, u64>,
    anchor: u64,
    floor: u64,
) -> Vec<(u64, Fate)> {
    let last_chance = anchor + config.cluster.parameters().anchor_lifetime();
    // One position early, so that there is a block to read even if the log ends at `floor`.
    let mut reader = Reader::vouched(&config, floor.saturating_sub(1));
    let mut fates = Vec::new();
    let rest = loop {
        let Ok(block) = reader.next().await else {
            break Fate::Unknown;
        };
        for entry in block.entries() {
            fates.extend(
                tickets
                    .remove(&entry.id)
                    .map(|ticket| (ticket, Fate::Ordered(entry.position))),
            );
        }
        if tickets.is_empty() || block.requests_after() > last_chance {
            break Fate::Expired;
        }
    };
    fates.extend(tickets.into_values().map(|ticket| (ticket, rest)));
    fates
}
