//! Which reconfiguration states a member keeps.

use super::*;

impl Host {
    /// Member 3 votes until all states so far have left the recent ones.
    fn flood(&mut self) {
        for _ in 0..self.cx.settings.limits.reconfig_states {
            self.order(3..4, self.round.0 + 1, removal(0));
        }
    }

    fn serves(&mut self, checkpoint: &Checkpoint) -> bool {
        let digest = checkpoint.statement.reconfig().unwrap();
        self.members.send_reconfig(&mut self.cx, B, digest)
    }
}

#[test]
fn the_state_that_its_checkpoint_names_outlasts_any_number_of_votes_and_a_restart() {
    let mut host = Host::new();
    let [signed, unsigned] = [1, 2].map(|number| {
        host.order(3..4, number, removal(0));
        host.checkpoint()
    });
    let log = host.recorded();
    assert!(host.members.keep_for(&mut host.cx, &signed));
    // The log may have dropped the first record by now.
    assert_eq!(host.recorded(), log[..1]);
    for mut host in [host, Host::start(context(4), log, Some(&signed))] {
        host.flood();
        assert!(host.serves(&signed) && !host.serves(&unsigned));
        assert!(!host.members.keep_for(&mut host.cx, &unsigned));
    }
}
