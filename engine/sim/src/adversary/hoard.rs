//! What a liar keeps for later: checkpoints and certificates that it has made, and all that it hears.

use super::Kind;
use crate::Random;
use alea_wire::WindowKind;
use alea_wire::peer::{Message, Packet};
use rand::Rng;
use std::collections::BTreeMap;

/// How many packets of one kind it keeps in each of the two ways.
const KEPT: usize = 6;

#[derive(Clone, Debug)]
pub(super) struct Hoard {
    /// The first that it has withheld.
    pub secrets: BTreeMap<Kind, Vec<Packet>>,
    /// Some of the last that it has withheld or heard.
    pub recent: BTreeMap<Kind, Vec<Packet>>,
}

/// It starts with the questions that it may never hear.
impl Default for Hoard {
    fn default() -> Self {
        let (from, kind) = (Default::default(), WindowKind::Keyed);
        let questions = [
            Message::AskHistory { from },
            Message::AskWindow { kind, group: 0 },
            Message::AskBlockRange { end: 1 },
            Message::AskReconfigState(Default::default()),
            Message::AskHolding,
            Message::Nudge,
        ];
        let recent = questions.map(|it| (Kind::of(&it), vec![it.into()])).into();
        let secrets = BTreeMap::new();
        Self { secrets, recent }
    }
}

impl Hoard {
    pub fn withhold(&mut self, packet: Packet, random: &mut Random) {
        self.hear(&packet, random);
        let secrets = self.secrets.entry(Kind::of(&packet.message)).or_default();
        if secrets.len() < KEPT && !secrets.contains(&packet) {
            secrets.push(packet);
        }
    }

    pub fn hear(&mut self, packet: &Packet, random: &mut Random) {
        let kind = Kind::of(&packet.message);
        let kept = self.recent.entry(kind).or_default();
        // Ordering makes many, and each is much like the next.
        let odds = if kind <= Kind::Progress { 16 } else { 2 };
        if kept.len() < KEPT {
            kept.push(packet.clone());
        } else if random.random_ratio(1, odds) {
            kept[random.random_range(0..KEPT)] = packet.clone();
        }
    }
}
