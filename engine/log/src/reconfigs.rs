//! The reconfiguration states that lead a log to its next epoch.

use alea_wire::Round;

/// The reconfiguration states that a restart needs, each with the round from which it holds, oldest
/// first.
#[derive(Clone, Debug, Default)]
pub(crate) struct ReconfigStates(pub Vec<(Round, Vec<u8>)>);

impl ReconfigStates {
    /// A reconfiguration state is stored before the block, checkpoint or jump that it belongs to. So
    /// the newest stays until the next comes, like those of the log's `end` and of its `signed` round.
    pub fn add(&mut self, round: Round, bytes: &[u8], end: Round, signed: Option<Round>) {
        let from = |at: Round| self.0.iter().map(|it| it.0).rfind(|from| *from <= at);
        let needed = [from(end), signed.and_then(from)];
        (self.0).retain(|it| it.0 != round && (it.0 > end || needed.contains(&Some(it.0))));
        let place = self.0.partition_point(|it| it.0 < round);
        self.0.insert(place, (round, bytes.to_vec()));
    }
}
