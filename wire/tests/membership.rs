//! Handovers, and the bounds on what a change of members sends.

use alea_wire::membership::*;
use alea_wire::store::Recovered;
use alea_wire::*;

/// With addresses as long as any can be.
fn contact(id: u16) -> Contact {
    let address = format!("{}a:65535", "a.".repeat(126));
    Contact {
        link_key: [id as u8; 32],
        addresses: [(); 3].map(|()| address.clone()),
    }
}

/// From a first epoch of `old` members to one of the members with these ids.
fn handover(old: u16, ids: std::ops::Range<u16>) -> Handover {
    let member = |id| Member {
        id: MemberId(id),
        contact: contact(id),
        share_key: [id as u8; 96],
    };
    let departed = (0..old).filter(|id| !ids.contains(id));
    let epoch_config = EpochConfig {
        epoch: Epoch(1),
        batch_bytes_max: 2 << 20,
        batch_bytes_ever: 4 << 20,
        next_id: MemberId(ids.end.max(old)),
        group_key: [9; 96],
        version: LaterVersion::Three,
        departed: Vec::from_iter(departed.map(|id| (MemberId(id), contact(id).link_key))),
        members: ids.map(member).collect(),
    };
    let mut state = Recovered::empty(Committee::new(old.into()).unwrap()).statement;
    (state.ledger.round, state.ledger.position, state.heads[0]) = (Round(9), 7, Slot(3));
    Handover {
        checkpoint: Checkpoint {
            statement: state.with_reconfig(Some(epoch_config.digest())),
            signature: Signature([1; 48]),
        },
        epoch_config,
    }
}

#[test]
fn a_handover_reads_back_only_in_a_shape_that_a_change_can_give() {
    let truth = handover(4, 1..5);
    assert_eq!(Handover::from_bytes(&truth.to_bytes()).unwrap(), truth);
    let flaws: [fn(&mut EpochConfig); 9] = [
        |it| it.epoch = Epoch(0),
        |it| it.batch_bytes_max -= 1,
        |it| it.batch_bytes_max = it.batch_bytes_ever + 1,
        |it| it.batch_bytes_ever = u32::MAX,
        |it| it.members.clear(),
        |it| it.departed = vec![it.departed[0]; 125],
        |it| it.members[1].id = it.members[0].id,
        |it| it.next_id = MemberId(4),
        |it| it.members[0].contact.addresses[2].clear(),
    ];
    for (number, flaw) in flaws.iter().enumerate() {
        let mut flawed = truth.clone();
        flaw(&mut flawed.epoch_config);
        assert!(
            Handover::from_bytes(&flawed.to_bytes()).is_err(),
            "{number}"
        );
    }
}

#[test]
fn a_handover_ends_its_own_epoch_alone_and_only_with_the_config_that_was_signed() {
    let mut handover = handover(4, 1..5);
    assert!(handover.ends(Epoch(0)) && !handover.ends(Epoch(1)));
    handover.epoch_config.group_key[0] ^= 1;
    assert!(!handover.ends(Epoch(0)));
}

#[test]
fn an_epoch_opens_at_its_first_round_with_the_old_log_and_empty_queues() {
    let opening = handover(4, 0..5).opening();
    let Statement { ledger, heads, .. } = &opening.statement;
    assert_eq!((ledger.round, ledger.position), (Epoch(1).first_round(), 7));
    assert!(opening.is_opening() && *heads == [Slot(0); 5]);
}

#[test]
fn the_epoch_before_is_a_witness_only_if_members_have_left_or_f_has_grown() {
    let witnesses = [0..4, 0..6, 0..7, 1..5].map(|ids| handover(4, ids).outgoing_witnesses());
    assert_eq!(
        witnesses,
        [None, None, Committee::new(4), Committee::new(4)]
    );
}

#[test]
fn the_largest_reconfiguration_state_is_within_its_bound() {
    for size in [1, 4, 112] {
        let all = size + ADDED_MAX as u16;
        let change = Change {
            add: (size..all).map(contact).collect(),
            remove: (0..size).map(MemberId).collect(),
            batch_bytes_max: Some(0),
        };
        let participant = |id| Participant {
            id: MemberId(id),
            link_key: [0; 32],
            greeting: Some(Greeting {
                addresses: contact(id).addresses,
                exchange_key: [0; 32],
            }),
            dealing: Some(vec![0; DEALING_BYTES_MAX]),
            is_ready: false,
        };
        let state = ReconfigState::Open(Voting {
            votes: vec![(1, Some(Ballot::For(change.clone()))); size.into()],
            spent: vec![1; size.into()],
            attempt: Some(Attempt {
                change,
                participants: (0..all).map(participant).collect(),
                keys: vec![[0; 96]; usize::from(all) + 1],
            }),
            ..Voting::default()
        });
        let committee = Committee::new(size.into()).unwrap();
        assert!(state.to_stored().len() <= ReconfigState::bytes_max(committee));
    }
}

#[test]
fn a_client_request_with_the_bytes_of_a_reconfiguration_message_carries_none() {
    let message = ReconfigMessage {
        epoch: Epoch(0),
        sender: [0; 32],
        number: 1,
        body: Body::Ready,
    };
    let signature = [0; 64];
    let signed = SignedReconfigMessage { message, signature };
    let mut copy = RequestBuilder::new([0; 16], Some(0));
    copy.push(&signed.to_stored()).unwrap();
    let carries = [signed.to_request().unwrap(), copy]
        .map(|it| SignedReconfigMessage::is_carried_by(&Batch::new(it.request()).summaries()[0]));
    assert_eq!(carries, [true, false]);
}
