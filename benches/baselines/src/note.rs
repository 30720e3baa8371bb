//! The baselines' messages. A frame is a version, the sender's epoch, then any number of notes.
//!
//! Shards are borrowed from the frame, and a note is encoded once for all its receivers.

use alea_wire::peer::{Channel, Values, Vote};
use alea_wire::{Committee, Digest, ReplicaId, ReplicaSet, Signature};

const VERSION: u8 = 1;

/// What a threshold signature of Dumbo2 is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The owner's reliable broadcast will deliver.
    Delivered,
    /// The owner proposes a set of broadcasts that will deliver.
    Proposal,
    /// The owner holds the certified proposals of a set of replicas.
    Commit,
}

impl Stage {
    pub const ALL: [Self; 3] = [Self::Delivered, Self::Proposal, Self::Commit];
}

/// One of the N pieces of a value, with its path to the Merkle root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece<'a> {
    pub root: Digest,
    pub branch: &'a [u8],
    pub shard: &'a [u8],
}

/// Broadcast `instance` q carries replica q's proposal, and N+q its index set in Dumbo1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Note<'a> {
    Value {
        instance: u16,
        piece: Piece<'a>,
    },
    Echo {
        instance: u16,
        piece: Piece<'a>,
    },
    Ready {
        instance: u16,
        root: Digest,
    },
    Vote {
        agreement: u16,
        vote: Vote,
    },
    /// A share of the key of each chosen ciphertext, in order.
    Decryption(&'a [u8]),
    /// A batch that the sender asks the receiver to propose.
    Handover(&'a [u8]),
    /// A share of the coin that picks the committee or the permutation.
    Election(Signature),
    /// Asks for shares on a set. A proposal comes with one proof per member.
    Offer {
        stage: Stage,
        set: ReplicaSet,
        proofs: &'a [u8],
    },
    Share {
        stage: Stage,
        owner: ReplicaId,
        share: Signature,
    },
    Certificate {
        stage: Stage,
        owner: ReplicaId,
        set: ReplicaSet,
        signature: Signature,
    },
    /// The sender has no certificate for this candidate's proposal.
    Lacks(ReplicaId),
}

pub fn set_to_bytes(set: ReplicaSet) -> [u8; 16] {
    let bits = set.iter().fold(0u128, |bits, id| bits | 1 << id.0);
    bits.to_le_bytes()
}

/// `None` if it names a stranger.
pub fn set_from_bytes(bytes: [u8; 16], committee: Committee) -> Option<ReplicaSet> {
    let bits = u128::from_le_bytes(bytes);
    let members = committee.replicas().filter(|id| bits >> id.0 & 1 == 1);
    Some(members.collect::<ReplicaSet>()).filter(|set| set.len() == bits.count_ones() as usize)
}

/// The start of a frame from a replica that is in `epoch`.
pub fn frame_header(epoch: u64) -> Vec<u8> {
    [&[VERSION][..], &epoch.to_le_bytes()].concat()
}

impl Note<'_> {
    pub fn channel(&self) -> Channel {
        match self {
            Self::Value { .. } | Self::Echo { .. } | Self::Handover(_) => Channel::Bulk,
            _ => Channel::Votes,
        }
    }

    pub fn encode(&self, epoch: u64) -> Vec<u8> {
        let epoch = epoch.to_le_bytes();
        let join = |tag: u8, number: u16, fields: &[&[u8]]| {
            let head: [&[u8]; 3] = [&epoch, &[tag], &number.to_le_bytes()];
            [&head, fields].concat().concat()
        };
        let length = |bytes: &[u8]| (bytes.len() as u32).to_le_bytes();
        let join_piece = |tag,
                          instance,
                          Piece {
                              root,
                              branch,
                              shard,
                          }| {
            join(
                tag,
                instance,
                &[&root.0, &length(branch), branch, &length(shard), shard],
            )
        };
        match *self {
            Self::Value { instance, piece } => join_piece(0, instance, piece),
            Self::Echo { instance, piece } => join_piece(1, instance, piece),
            Self::Ready { instance, root } => join(2, instance, &[&root.0]),
            Self::Vote { agreement, vote } => {
                let (fields, share): ([u8; 3], &[u8]) = match &vote {
                    &Vote::Estimate { step, value } => ([0, step, value.into()], &[]),
                    &Vote::Relay { step, value } => ([1, step, value.into()], &[]),
                    &Vote::Aux { step, value } => ([2, step, value.into()], &[]),
                    &Vote::Conf {
                        step,
                        values: Values::Only(value),
                    } => ([3, step, value.into()], &[]),
                    &Vote::Conf {
                        step,
                        values: Values::Both,
                    } => ([4, step, 0], &[]),
                    Vote::Coin { step, share } => ([5, *step, 0], &share.0),
                    &Vote::Finish { value } => ([6, 0, value.into()], &[]),
                };
                join(3, agreement, &[&fields, share])
            }
            Self::Decryption(shares) => join(4, 0, &[&length(shares), shares]),
            Self::Handover(batch) => join(5, 0, &[&length(batch), batch]),
            Self::Election(share) => join(6, 0, &[&share.0]),
            Self::Offer { stage, set, proofs } => join(
                7,
                0,
                &[&[stage as u8], &set_to_bytes(set), &length(proofs), proofs],
            ),
            Self::Share {
                stage,
                owner,
                share,
            } => join(8, owner.0, &[&[stage as u8], &share.0]),
            Self::Certificate {
                stage,
                owner,
                set,
                signature,
            } => join(
                9,
                owner.0,
                &[&[stage as u8], &set_to_bytes(set), &signature.0],
            ),
            Self::Lacks(candidate) => join(10, candidate.0, &[]),
        }
    }
}

/// Reads notes. Every replica, instance and agreement in them exists.
pub struct Reader<'a> {
    rest: &'a [u8],
    committee: Committee,
}

impl<'a> Reader<'a> {
    pub fn new(rest: &'a [u8], committee: Committee) -> Self {
        Self { rest, committee }
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    /// The sender's epoch.
    pub fn header(&mut self) -> Option<u64> {
        self.array().filter(|&version| version == [VERSION])?;
        self.array().map(u64::from_le_bytes)
    }

    /// The next note and its epoch, unless it is malformed.
    pub fn note(&mut self) -> Option<(u64, Note<'a>)> {
        let epoch = u64::from_le_bytes(self.array()?);
        let [tag] = self.array()?;
        let number = u16::from_le_bytes(self.array()?);
        let numbers = self.committee.size() * if tag <= 2 { 2 } else { 1 };
        if usize::from(number) >= numbers {
            return None;
        }
        let (instance, owner) = (number, ReplicaId(number));
        let note = match tag {
            0 => Note::Value {
                instance,
                piece: self.piece()?,
            },
            1 => Note::Echo {
                instance,
                piece: self.piece()?,
            },
            2 => Note::Ready {
                instance,
                root: Digest(self.array()?),
            },
            3 => Note::Vote {
                agreement: number,
                vote: self.vote()?,
            },
            4 => Note::Decryption(self.bytes()?),
            5 => Note::Handover(self.bytes()?),
            6 => Note::Election(Signature(self.array()?)),
            7 => Note::Offer {
                stage: self.stage()?,
                set: self.set()?,
                proofs: self.bytes()?,
            },
            8 => Note::Share {
                stage: self.stage()?,
                owner,
                share: Signature(self.array()?),
            },
            9 => Note::Certificate {
                stage: self.stage()?,
                owner,
                set: self.set()?,
                signature: Signature(self.array()?),
            },
            10 => Note::Lacks(owner),
            _ => return None,
        };
        Some((epoch, note))
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (array, rest) = self.rest.split_first_chunk()?;
        self.rest = rest;
        Some(*array)
    }

    fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = u32::from_le_bytes(self.array()?);
        self.rest.split_off(..length as usize)
    }

    fn piece(&mut self) -> Option<Piece<'a>> {
        Some(Piece {
            root: Digest(self.array()?),
            branch: self.bytes()?,
            shard: self.bytes()?,
        })
    }

    fn stage(&mut self) -> Option<Stage> {
        let [stage] = self.array()?;
        Stage::ALL.get(usize::from(stage)).copied()
    }

    fn set(&mut self) -> Option<ReplicaSet> {
        set_from_bytes(self.array()?, self.committee)
    }

    fn vote(&mut self) -> Option<Vote> {
        let [kind, step, value] = self.array()?;
        let value = value != 0;
        Some(match kind {
            0 => Vote::Estimate { step, value },
            1 => Vote::Relay { step, value },
            2 => Vote::Aux { step, value },
            3 => Vote::Conf {
                step,
                values: Values::Only(value),
            },
            4 => Vote::Conf {
                step,
                values: Values::Both,
            },
            5 => Vote::Coin {
                step,
                share: Signature(self.array()?),
            },
            6 => Vote::Finish { value },
            _ => return None,
        })
    }
}
