//! The connections to one peer, and which of them a packet takes.

use crate::channels::Outbound;
use crate::channels::agreement::{ConnectionId, STRIPES};
use alea_wire::peer::{Channel, Packet};
use std::sync::Arc;

/// Smaller batches keep to the first stripe, and so keep TCP's window open there. So does all that is
/// not a batch.
const STRIPED_BYTES: usize = 256 << 10;

type End = Option<Arc<Outbound<Packet>>>;

#[derive(Default)]
pub(super) struct Connections {
    votes: End,
    stripes: [End; STRIPES],
    /// Which stripes have carried something since the protocol last sent everything again.
    used: [bool; STRIPES],
    /// The stripe of the last large batch.
    turn: usize,
    must_resend: bool,
}

impl Connections {
    pub(super) fn replace(
        &mut self,
        ConnectionId { channel, stripe }: ConnectionId,
        new: Arc<Outbound<Packet>>,
    ) {
        let end = match channel {
            Channel::Votes => &mut self.votes,
            Channel::Bulk => &mut self.stripes[stripe],
        };
        if let Some(old) = end.replace(new) {
            old.abandon();
        }
        self.must_resend |= stripe == 0 || self.used[stripe];
    }

    /// Drops the connections that have ended. Returns whether the protocol must now send again what
    /// may be lost: when one that the link needs is new, or one that it can do without is gone.
    pub(super) fn review(&mut self) -> bool {
        self.votes.take_if(|end| end.is_closed());
        for (stripe, end) in self.stripes.iter_mut().enumerate() {
            let has_ended = end.take_if(|end| end.is_closed()).is_some();
            self.must_resend |= has_ended && stripe > 0 && self.used[stripe];
        }
        if self.must_resend {
            self.used = Default::default();
        }
        std::mem::take(&mut self.must_resend)
    }

    pub(super) fn close(&mut self) {
        let ends = self.stripes.iter().chain([&self.votes]);
        ends.flatten().for_each(|end| end.abandon());
        *self = Self::default();
    }

    pub(super) fn is_up(&self) -> bool {
        self.votes.is_some() && self.stripes[0].is_some()
    }

    pub(super) fn send(&mut self, packet: Packet, bytes: usize) {
        let end = match packet.channel() {
            Channel::Votes => &self.votes,
            Channel::Bulk => &self.stripes[self.choose(&packet, bytes)],
        };
        if let Some(end) = end {
            end.send(packet, bytes);
        }
    }

    /// Large batches take the stripes in turn. Only the first has a queue of more than one, so a
    /// peer that does not read holds hardly more memory for having many.
    fn choose(&mut self, packet: &Packet, bytes: usize) -> usize {
        if packet.batch.is_none() || bytes < STRIPED_BYTES {
            return 0;
        }
        let mut next = (1..=STRIPES).map(|step| (self.turn + step) % STRIPES);
        let is_free =
            |&stripe: &usize| (self.stripes[stripe].as_ref()).is_some_and(|end| end.is_empty());
        self.turn = next.find(is_free).unwrap_or(0);
        self.used[self.turn] = true;
        self.turn
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use alea_wire::peer::{Message, Snapshot};
    use alea_wire::{Batch, Slot};

    /// A link with so many stripes, and the queue of each.
    fn link(stripes: usize) -> (Connections, Vec<Arc<Outbound<Packet>>>) {
        let mut connections = Connections::default();
        let ends = Vec::from_iter((0..stripes).map(|_| Outbound::new(usize::MAX)));
        for (stripe, end) in ends.iter().enumerate() {
            connections.replace(ConnectionId::bulk(stripe), end.clone());
            assert_eq!(connections.review(), stripe == 0);
        }
        (connections, ends)
    }

    fn send(connections: &mut Connections, count: usize, bytes: usize) {
        let packet = Packet {
            message: Message::Send { slot: Slot(0) },
            batch: Some(Batch::new([])),
        };
        (0..count).for_each(|_| connections.send(packet.clone(), bytes));
    }

    fn drain(ends: &[Arc<Outbound<Packet>>]) -> Vec<usize> {
        let count = |end: &Arc<Outbound<_>>| std::iter::from_fn(|| end.try_receive()).count();
        ends.iter().map(count).collect()
    }

    #[test]
    fn large_batches_take_the_stripes_in_turn_and_pile_up_only_on_the_first() {
        let (mut connections, ends) = link(STRIPES);
        for stripe in [1, 2, 3, 0, 1] {
            send(&mut connections, 1, STRIPED_BYTES);
            assert_eq!(drain(&ends)[stripe], 1);
        }
        send(&mut connections, 9, STRIPED_BYTES);
        assert_eq!(drain(&ends), [6, 1, 1, 1]);
        send(&mut connections, 9, STRIPED_BYTES - 1);
        assert_eq!(drain(&ends), [9, 0, 0, 0]);
        let (mut connections, ends) = link(1);
        send(&mut connections, 9, STRIPED_BYTES);
        assert_eq!(drain(&ends), [9]);
    }

    #[test]
    fn the_chunks_of_a_snapshot_keep_their_order() {
        let (mut connections, ends) = link(STRIPES);
        for offset in 0..8 {
            let bytes = Vec::new();
            connections.send(
                Message::Snapshot(Snapshot::Chunk { offset, bytes }).into(),
                STRIPED_BYTES,
            );
        }
        assert_eq!(drain(&ends), [8, 0, 0, 0]);
    }

    #[test]
    fn a_stripe_that_ends_or_is_replaced_has_its_packets_sent_again_if_it_had_any() {
        let (mut connections, ends) = link(STRIPES);
        send(&mut connections, 1, STRIPED_BYTES);
        ends[3].close();
        assert!(!connections.review());
        ends[1].close();
        assert!(connections.review() && !connections.review());
        send(&mut connections, 1, STRIPED_BYTES);
        connections.replace(ConnectionId::bulk(2), Outbound::new(1));
        assert!(ends[2].is_closed() && connections.review());
    }
}
