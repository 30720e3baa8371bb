//! A heartbeat that says how its sender is.
//!
//! It is a frame whose control part has 9 bytes, fewer than any message: the round after the last
//! block of the sender's durable log, little-endian, and 0 (able), 1 (rejoining) or 2 (stuck disk).

use crate::boards::{Ability, Pulse};
use alea_wire::frame::{Frame, HEADER_BYTES, HEARTBEAT};

const BYTES: usize = 9;
const ABILITIES: [Ability; 3] = [Ability::Able, Ability::Rejoining, Ability::Stuck];

pub(super) fn encode(pulse: Pulse) -> [u8; HEADER_BYTES + BYTES] {
    let mut frame = [0; HEADER_BYTES + BYTES];
    frame[..HEADER_BYTES].copy_from_slice(&HEARTBEAT);
    frame[4] = BYTES as u8;
    frame[HEADER_BYTES..][..8].copy_from_slice(&pulse.round.to_le_bytes());
    frame[HEADER_BYTES + 8] = pulse.ability as u8;
    frame
}

pub(super) fn decode(frame: &Frame) -> Option<Pulse> {
    let [round @ .., ability] = <[u8; BYTES]>::try_from(&frame.control[..]).ok()?;
    let pulse = Pulse {
        round: u64::from_le_bytes(round),
        ability: *ABILITIES.get(usize::from(ability))?,
    };
    frame.payload.is_empty().then_some(pulse)
}

#[cfg(test)]
mod tests {
    use super::*;
    use alea_wire::frame::{self, Decoder, FrameLimits};
    use alea_wire::peer::Message;

    fn read(mut bytes: &[u8]) -> Option<Pulse> {
        let mut decoder = Decoder::new(FrameLimits {
            control: 4096,
            payload: 0,
        });
        decode(&decoder.feed(&mut bytes).unwrap().unwrap())
    }

    #[test]
    fn a_pulse_reads_back_and_the_smallest_message_is_not_taken_for_one() {
        for ability in ABILITIES {
            let round = u64::MAX - 5;
            let pulse = Pulse { round, ability };
            assert_eq!(read(&encode(pulse)), Some(pulse));
        }
        assert_eq!(read(&frame::encode(&Message::Nudge, 0)), None);
        assert_eq!(read(&HEARTBEAT), None);
    }
}
