//! What each reconfiguration message does to the voting state.

use super::*;

struct Board(Rules, ReconfigState);

impl Board {
    fn new() -> Self {
        let rules = Rules {
            settings: context(4).settings,
            membership: founders(),
            dkg_verifier: Box::new(Lenient),
        };
        let reconfig = ReconfigState::Open(rules.empty());
        Self(rules, reconfig)
    }

    fn voting(&self) -> &Voting {
        match &self.1 {
            ReconfigState::Open(voting) => voting,
            ReconfigState::Ended(_) => panic!("the epoch has ended"),
        }
    }

    /// Returns whether it counted.
    fn submit(&mut self, message: SignedReconfigMessage) -> bool {
        let place = self.0.admit(self.voting(), &message);
        let reconfig =
            place.map(|place| self.0.apply(self.voting().clone(), place, message.message));
        reconfig.map(|reconfig| self.1 = reconfig).is_some()
    }

    /// Members 0 to 2 have voted 3 out, greeted and dealt, with member 1 dealing `second`.
    fn dealt(second: u8) -> Self {
        let mut board = Self::new();
        for body in [removal(3), greeting()] {
            assert!((0..3).all(|id| board.submit(signed(id, 1, body.clone()))));
        }
        let mut dealings = (0..3).zip([1, second, 1]);
        assert!(dealings.all(|(id, it)| board.submit(signed(id, 1, Body::Dealing(vec![it])))));
        board
    }
}

#[test]
fn only_a_quorum_of_equal_standing_votes_begins_an_attempt() {
    let mut board = Board::new();
    for (id, number, body) in [
        (0, 1, removal(3)),
        (1, 1, removal(3)),
        (1, 2, removal(3)),
        (3, 1, removal(0)),
        (0, 2, Body::Vote(Ballot::Withdraw)),
        (2, 1, removal(3)),
    ] {
        assert!(board.submit(signed(id, number, body)));
        assert_eq!(board.voting().attempt, None);
    }
    assert!(board.submit(signed(0, 3, removal(3))));
    assert_eq!(board.voting().attempts, 1);
}

#[test]
fn a_vote_that_is_replayed_forged_foreign_or_impossible_does_not_count() {
    let mut board = Board::new();
    assert!(board.submit(signed(0, 5, removal(3))));
    let (mut forged, mut later) = (signed(1, 1, removal(3)), signed(1, 1, removal(3)));
    (forged.signature, later.message.epoch) = ([3; 64], Epoch(1));
    for message in [
        signed(0, 5, removal(2)),
        signed(0, 4, removal(2)),
        signed(9, 1, removal(3)),
        signed(1, 1, removal(9)),
        signed(1, 0, Body::Ready),
        forged,
        later,
    ] {
        assert!(!board.submit(message.clone()), "{message:?}");
    }
}

#[test]
fn the_epoch_ends_when_the_last_participant_is_ready_and_no_sooner() {
    let mut board = Board::dealt(1);
    assert!(!board.submit(signed(0, 1, Body::Dealing(vec![2]))));
    assert!(!board.submit(signed(3, 1, Body::Ready)) && !board.submit(signed(0, 2, Body::Ready)));
    assert!((0..2).all(|id| board.submit(signed(id, 1, Body::Ready))));
    assert!(!board.submit(signed(1, 1, Body::Ready)) && board.voting().attempt.is_some());
    assert!(board.submit(signed(2, 1, Body::Ready)));
    let ReconfigState::Ended(epoch_config) = board.1 else {
        panic!("the epoch goes on");
    };
    assert!(epoch_config.is_valid());
    assert_eq!(
        (epoch_config.members.len(), epoch_config.next_id),
        (3, MemberId(4))
    );
    assert_eq!(epoch_config.departed, [(MemberId(3), [3; 32])]);
}

#[test]
fn a_complaint_ends_the_attempt_and_names_the_dealer_only_if_it_is_just() {
    for (dealing, dealer, culprit, misstep) in [
        (0, 1, 1, Misstep::BadDealing),
        (1, 1, 2, Misstep::FalseComplaint),
        (0, 3, 2, Misstep::FalseComplaint),
    ] {
        let (mut board, secret) = (Board::dealt(dealing), [0; 32]);
        assert!(board.submit(signed(2, 1, Body::Complaint { dealer, secret })));
        let (voting, culprit) = (board.voting(), MemberId(culprit));
        assert_eq!(voting.failure, Some(Failure { culprit, misstep }));
        assert_eq!(voting.attempt, None);
    }
}

#[test]
fn a_resignation_ends_the_attempt_under_every_version() {
    use alea_wire::Version::{Three, Two};
    for (version, misstep) in [(Two, Misstep::FalseComplaint), (Three, Misstep::LostSecret)] {
        let (mut board, culprit) = (Board::dealt(1), MemberId(2));
        board.0.settings.version = version;
        assert!(board.submit(signed(2, 1, Body::RESIGNATION)));
        assert_eq!(board.voting().failure, Some(Failure { culprit, misstep }));
        assert_eq!(board.voting().attempt, None);
    }
}

#[test]
fn from_version_3_on_one_that_was_ready_can_resign_but_not_complain() {
    use alea_wire::Version::{Three, Two};
    for (version, counts) in [(Two, false), (Three, true)] {
        let (mut board, secret) = (Board::dealt(1), [0; 32]);
        board.0.settings.version = version;
        assert!(board.submit(signed(2, 1, Body::Ready)));
        assert!(!board.submit(signed(2, 1, Body::Complaint { dealer: 0, secret })));
        assert!(!board.submit(signed(3, 1, Body::RESIGNATION)));
        assert_eq!(board.submit(signed(2, 1, Body::RESIGNATION)), counts);
        assert_eq!(board.voting().attempt.is_none(), counts);
    }
}

#[test]
fn a_zero_key_is_held_against_its_owner_if_that_does_not_complain() {
    let mut board = Board::dealt(2);
    assert!([0, 2, 1].map(|id| board.submit(signed(id, 1, Body::Ready))) == [true; 3]);
    let (culprit, misstep) = (MemberId(1), Misstep::BadDealing);
    assert_eq!(board.voting().failure, Some(Failure { culprit, misstep }));
}

#[test]
fn a_member_that_keeps_voting_is_not_heard_until_the_others_agree() {
    let (mut board, most) = (
        Board::new(),
        u64::from(crate::Limits::default().member_votes),
    );
    assert!((1..=most).all(|number| board.submit(signed(3, number, removal(0)))));
    assert!(!board.submit(signed(3, most + 1, removal(1))));
    assert!((0..3).all(|id| board.submit(signed(id, 1, removal(3)))));
    assert!(board.submit(signed(3, most + 1, removal(1))));
}

#[test]
fn a_learner_gets_the_addresses_that_were_voted_for() {
    let contact = Contact {
        link_key: [4; 32],
        addresses: [1, 2, 3].map(|port| format!("voted:{port}")),
    };
    let vote = Body::Vote(Ballot::For(Change {
        add: vec![contact.clone()],
        ..Change::default()
    }));
    let mut board = Board::new();
    assert!((0..3).all(|id| board.submit(signed(id, 1, vote.clone()))));
    for body in [greeting(), Body::Dealing(vec![1]), Body::Ready] {
        assert!((0..5).all(|id| board.submit(signed(id, 1, body.clone()))));
    }
    assert!(
        matches!(board.1, ReconfigState::Ended(epoch_config) if epoch_config.members[4].contact == contact)
    );
}

#[test]
fn a_change_leads_to_version_3_only_once_a_quorum_has_voted_knowing_it() {
    let knowing = ReconfigMessage::lowest_vote(alea_wire::Version::Three);
    for (numbers, version) in [
        ([1, 1, 1], LaterVersion::Two),
        ([knowing, knowing, 1], LaterVersion::Two),
        ([knowing; 3], LaterVersion::Three),
    ] {
        let mut board = Board::new();
        board.0.settings.version = alea_wire::Version::Two;
        assert!(((0..).zip(numbers)).all(|(id, it)| board.submit(signed(id, it, removal(3)))));
        for body in [greeting(), Body::Dealing(vec![1]), Body::Ready] {
            assert!((0..3).all(|id| board.submit(signed(id, 1, body.clone()))));
        }
        assert!(
            matches!(board.1, ReconfigState::Ended(epoch_config) if epoch_config.version == version)
        );
    }
}

#[test]
fn at_most_f_members_begin_an_epoch_without_the_old_blocks() {
    for (added, removed, status, may) in [
        (1, 1, Status::Learner, true),
        (1, 1, Status::Voter, false),
        (1, 1, Status::Observer, false),
        (2, 2, Status::Learner, false),
        (3, 0, Status::Learner, false),
        (4, 4, Status::Learner, false),
    ] {
        let vote = Body::Vote(Ballot::For(Change {
            add: (4..4 + added).map(contact).collect(),
            remove: (0..removed).map(MemberId).collect(),
            ..Change::default()
        }));
        let mut board = Board::new();
        assert!((0..3).all(|id| board.submit(signed(id, 1, vote.clone()))));
        let enrolment = Enrolment {
            membership: board.0.membership,
            link_key: [if status == Status::Learner { 4 } else { 3 }; 32],
            status,
            reconfigs: vec![(Round(0), board.1.to_stored().to_vec())],
            dkg_verifier: Box::new(Lenient),
        };
        let members = Members::new(&context(4), enrolment, Round(0), None);
        assert_eq!(members.may_join_with_gap(), may, "{added} {status:?}");
    }
}
