use super::*;
use alea_wire::membership::{ReconfigState, Voting};
use alea_wire::{Digest, Entry, RequestId, WindowGroup};

/// The groups of four entries that `requests` requests make, newest first.
fn groups(requests: u64) -> Vec<WindowGroup> {
    let entry = |position| Entry {
        id: RequestId([position as u8; 32]),
        position,
    };
    let (entries, mut previous) = (Vec::from_iter((0..requests).map(entry)), Digest::default());
    let group = |entries: &[Entry]| {
        let entries = entries.to_vec();
        let group = WindowGroup { previous, entries };
        previous = group.hash();
        group
    };
    let mut groups = Vec::from_iter(entries.chunks(4).map(group));
    groups.reverse();
    groups
}

fn standpoint(ledger: &Ledger, is_new: bool) -> Standpoint<'_> {
    Standpoint {
        ledger,
        delivered: Round(0),
        is_stale: false,
        is_new,
    }
}

/// Polls for a replica whose log is empty.
fn poll(
    jump: &mut Jump,
    cx: &mut Context,
    catch_up: &CatchUp,
    checkpoints: &Checkpoints,
) -> Option<Landing> {
    let ledger = crate::Ledger::empty(&cx.settings);
    jump.poll(cx, (catch_up, checkpoints), standpoint(&ledger, false))
}

struct Laggard {
    cx: Context,
    catch_up: CatchUp,
    checkpoints: Checkpoints,
    jump: Jump,
}

impl Laggard {
    /// One that f+1 peers have told to jump.
    fn new() -> Self {
        let cx = context(4);
        let mut catch_up = CatchUp::new(cx.committee);
        catch_up.on_pruned(B, Round(0));
        catch_up.on_pruned(C, Round(0));
        Self {
            checkpoints: Checkpoints::new(Default::default(), &state(&cx, 0), None),
            jump: Jump::default(),
            catch_up,
            cx,
        }
    }

    fn hears_checkpoint(&mut self, requests: u64) {
        let mut state = state(&self.cx, requests);
        (state.ledger.requests, state.window_hash) = (requests, groups(requests)[0].hash());
        hear_of(&mut self.cx, &mut self.checkpoints, B, state);
    }

    /// The window's size if it jumps, or else the group that it asks for, if any.
    fn poll(&mut self) -> Result<usize, Option<u64>> {
        let ready = poll(
            &mut self.jump,
            &mut self.cx,
            &self.catch_up,
            &self.checkpoints,
        );
        let entries = |window: Vec<std::sync::Arc<WindowGroup>>| {
            window.iter().map(|it| it.entries.len()).sum()
        };
        ready
            .map(|ready| entries(ready.windows.concat()))
            .ok_or(match sent(&mut self.cx).pop() {
                Some((_, Message::AskWindow { group, .. })) => Some(group),
                _ => None,
            })
    }

    fn hears_groups(&mut self, newest: u64, groups: &[WindowGroup]) {
        (self.jump).on_window(
            &self.cx.settings.parameters,
            B,
            (WindowKind::Requests, newest),
            groups.to_vec(),
        );
    }
}

#[test]
fn only_true_groups_are_taken_and_a_last_one_that_has_grown_is_cut() {
    let mut laggard = Laggard::new();
    laggard.hears_checkpoint(10);
    assert_eq!(laggard.poll(), Err(Some(2)));
    let mut false_groups = groups(10);
    false_groups[0].entries[0].position = 99;
    for answer in [false_groups, groups(9)] {
        laggard.hears_groups(2, &answer);
        assert_eq!(laggard.poll(), Err(None));
    }
    laggard.hears_groups(2, &groups(12));
    assert_eq!(laggard.poll(), Ok(10));
}

#[test]
fn a_newer_checkpoint_takes_over_after_a_timeout_and_keeps_the_full_groups() {
    let mut laggard = Laggard::new();
    laggard.hears_checkpoint(10);
    assert_eq!(laggard.poll(), Err(Some(2)));
    laggard.hears_groups(2, &groups(10)[..2]);
    laggard.hears_checkpoint(14);
    assert_eq!(laggard.poll(), Err(Some(0)));
    wait(&mut laggard.cx, 600);
    for (newest, count) in [(3, 1), (2, 1), (0, 1)] {
        assert_eq!(laggard.poll(), Err(Some(newest)));
        laggard.hears_groups(newest, &groups(14)[3 - newest as usize..][..count]);
    }
    assert_eq!(laggard.poll(), Ok(14));
}

#[test]
fn a_transfer_that_was_abandoned_takes_no_more_groups() {
    let mut laggard = Laggard::new();
    laggard.hears_checkpoint(10);
    assert_eq!(laggard.poll(), Err(Some(2)));
    laggard.jump.on_delivery(Round(1));
    laggard.hears_groups(2, &groups(10));
    assert_eq!(laggard.poll(), Err(Some(2)));
}

#[test]
fn one_claim_of_pruning_starts_a_jump_only_after_a_wait_and_two_at_once() {
    for (claimants, waits) in [(&[][..], None), (&[B], Some(3)), (&[B, C], Some(0))] {
        let mut cx = context(4);
        let (mut catch_up, peers) = (CatchUp::new(cx.committee), peers_at(&cx, 100));
        let (mut checkpoints, mut jump) = (
            Checkpoints::new(Default::default(), &state(&cx, 0), None),
            Jump::default(),
        );
        hear(&mut cx, &mut checkpoints, B, 100);
        catch_up.ask(&mut cx, &peers, Round(0));
        (claimants.iter()).for_each(|&peer| catch_up.on_pruned(peer, Round(0)));
        let jumped = (0..10).find(|_| {
            let ready = poll(&mut jump, &mut cx, &catch_up, &checkpoints);
            wait(&mut cx, 1000);
            ready.is_some()
        });
        assert_eq!(jumped, waits);
    }
}

#[test]
fn a_target_that_nobody_serves_gives_way_to_each_other_peers_in_turn() {
    let mut laggard = Laggard::new();
    let secret = state(&laggard.cx, 99).with_reconfig(Some(Digest([1; 32])));
    hear_of(&mut laggard.cx, &mut laggard.checkpoints, D, secret);
    laggard.hears_checkpoint(10);
    assert_eq!(laggard.poll(), Err(None));
    wait(&mut laggard.cx, 600);
    assert_eq!(laggard.poll(), Err(Some(2)));
    // Its answer is slower than the wait, which doubles until that is long enough.
    for (milliseconds, asked) in [(600, None), (600, None), (600, Some(2)), (600, None)] {
        wait(&mut laggard.cx, milliseconds);
        assert_eq!(laggard.poll(), Err(asked));
    }
    laggard.hears_groups(2, &groups(10));
    assert_eq!(laggard.poll(), Ok(10));
}

#[test]
fn only_a_new_replica_jumps_over_a_history_that_is_long_and_only_once() {
    for (is_new, round, jumps) in [(true, 257, true), (true, 256, false), (false, 9999, false)] {
        let (mut cx, mut jump) = (context(4), Jump::default());
        let (catch_up, ledger) = (CatchUp::new(cx.committee), Ledger::empty(&cx.settings));
        let mut checkpoints = Checkpoints::new(Default::default(), &state(&cx, 0), None);
        hear(&mut cx, &mut checkpoints, B, round);
        let at = standpoint(&ledger, is_new);
        let mut lands = || jump.poll(&mut cx, (&catch_up, &checkpoints), at).is_some();
        assert_eq!([lands(), lands()], [jumps, false]);
    }
}

#[test]
fn only_the_reconfiguration_state_that_the_target_names_is_taken() {
    let [named, other] = [1, 2].map(|attempts| {
        ReconfigState::Open(Voting {
            attempts,
            ..Voting::default()
        })
    });
    let mut laggard = Laggard::new();
    let target = state(&laggard.cx, 99).with_reconfig(Some(named.digest()));
    hear_of(&mut laggard.cx, &mut laggard.checkpoints, B, target);
    assert_eq!(laggard.poll(), Err(None));
    laggard.jump.on_reconfig(other);
    assert_eq!(laggard.poll(), Err(None));
    laggard.jump.on_reconfig(named);
    assert_eq!(laggard.poll(), Ok(0));
}

#[test]
fn the_holder_of_the_target_and_one_rival_are_asked_but_for_an_opening_all_peers() {
    for (holder, expected) in [(C, &[C, D][..]), (A, &[B, C, D])] {
        let Laggard {
            mut cx,
            catch_up,
            mut checkpoints,
            mut jump,
        } = Laggard::new();
        let statement = state(&cx, 99).with_reconfig(Some(Digest([1; 32])));
        let signature = Default::default();
        match holder {
            A => checkpoints.set_opening(
                &cx,
                Checkpoint {
                    statement,
                    signature,
                },
            ),
            _ => hear_of(&mut cx, &mut checkpoints, holder, statement),
        }
        poll(&mut jump, &mut cx, &catch_up, &checkpoints);
        assert_eq!(receivers(&mut cx), expected);
    }
}
