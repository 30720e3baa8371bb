//! An epoch's config, and the handover by which the epoch before it vouches for that.
//!
//! Files, exports and proofs hold handovers, so their bytes are laid out by hand.
//! `docs/internals/formats.md` has the layout.

use crate::limits::{BATCH_BYTES_HIGHEST, BATCH_BYTES_LOWEST, REPLICAS_MAX};
use crate::membership::{Epoch, LinkKey, MemberId, PointKey};
use crate::{Checkpoint, Committee, Digest, LedgerState, Round, Signature, Slot, Statement};
use crate::{Version, WireError, address};
use rkyv::{Archive, Deserialize, Serialize};

/// How to reach and recognise a replica.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct Contact {
    pub link_key: LinkKey,
    /// For peers, for clients and for HTTP.
    pub addresses: [String; 3],
}

#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub id: MemberId,
    pub contact: Contact,
    pub share_key: PointKey,
}

/// The versions that a change can lead to.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq)]
pub enum LaterVersion {
    Two,
    Three,
}

impl From<LaterVersion> for Version {
    fn from(version: LaterVersion) -> Self {
        match version {
            LaterVersion::Two => Self::Two,
            LaterVersion::Three => Self::Three,
        }
    }
}

/// The members, keys and parameters of an epoch after the first.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct EpochConfig {
    pub epoch: Epoch,
    pub batch_bytes_max: u32,
    /// The highest `batch_bytes_max` of any epoch so far, which old blocks may have.
    pub batch_bytes_ever: u32,
    /// The id that the next new member gets.
    pub next_id: MemberId,
    pub group_key: PointKey,
    /// Logs hold archives of epoch configs. Those of version 2 have padding here, which reads as `Two`.
    pub version: LaterVersion,
    /// By rising id. A member's place here is its seat.
    pub members: Vec<Member>,
    /// The members of the epoch before that are not in this one.
    pub departed: Vec<(MemberId, LinkKey)>,
}

/// The last checkpoint of an epoch, which signs the next one's config too.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Handover {
    pub checkpoint: Checkpoint,
    pub epoch_config: EpochConfig,
}

impl Contact {
    pub fn is_valid(&self) -> bool {
        self.addresses.iter().all(|it| address::is_valid(it))
    }
}

impl EpochConfig {
    /// The hash that the last checkpoint of the epoch before gives as its reconfiguration state.
    pub fn digest(&self) -> Digest {
        let mut bytes = Vec::new();
        self.write(&mut bytes);
        let context = match self.version {
            LaterVersion::Two => "alea v2 charter",
            LaterVersion::Three => "alea v3 charter",
        };
        Digest(blake3::derive_key(context, &bytes))
    }

    pub fn committee(&self) -> Committee {
        Committee::new(self.members.len()).expect("an epoch has 1 to 128 members")
    }

    /// Whether it has a shape that a change can give.
    pub fn is_valid(&self) -> bool {
        let (max, ever) = (self.batch_bytes_max, self.batch_bytes_ever);
        (Epoch(1)..=Epoch::LAST).contains(&self.epoch)
            && (BATCH_BYTES_LOWEST..=ever as usize).contains(&(max as usize))
            && ever as usize <= BATCH_BYTES_HIGHEST
            && !self.members.is_empty()
            && self.members.len() + self.departed.len() <= REPLICAS_MAX
            && self.members.is_sorted_by(|a, b| a.id < b.id)
            && (self.members.iter()).all(|it| it.id < self.next_id && it.contact.is_valid())
    }

    fn write(&self, bytes: &mut Vec<u8>) {
        for number in [self.epoch.0, self.batch_bytes_max, self.batch_bytes_ever] {
            bytes.extend(number.to_le_bytes());
        }
        bytes.extend(self.next_id.0.to_le_bytes());
        bytes.extend(self.group_key);
        bytes.extend((self.members.len() as u16).to_le_bytes());
        for member in &self.members {
            bytes.extend(member.id.0.to_le_bytes());
            bytes.extend(member.contact.link_key);
            bytes.extend(member.share_key);
            for address in &member.contact.addresses {
                bytes.extend((address.len() as u16).to_le_bytes());
                bytes.extend(address.bytes());
            }
        }
        bytes.extend((self.departed.len() as u16).to_le_bytes());
        for (id, link_key) in &self.departed {
            bytes.extend(id.0.to_le_bytes());
            bytes.extend(link_key);
        }
    }

    fn read(version: LaterVersion, rest: &mut Fields<'_>) -> Option<Self> {
        let member = |rest: &mut Fields<'_>| {
            let (id, link_key, share_key) = (MemberId(rest.u16()?), rest.take()?, rest.take()?);
            let addresses = [rest.text()?, rest.text()?, rest.text()?];
            Some(Member {
                id,
                contact: Contact {
                    link_key,
                    addresses,
                },
                share_key,
            })
        };
        Some(Self {
            epoch: Epoch(rest.u32()?),
            batch_bytes_max: rest.u32()?,
            batch_bytes_ever: rest.u32()?,
            next_id: MemberId(rest.u16()?),
            group_key: rest.take()?,
            version,
            members: rest.list(member)?,
            departed: rest.list(|rest| Some((MemberId(rest.u16()?), rest.take()?)))?,
        })
    }
}

impl Handover {
    /// The most bytes of one.
    pub const BYTES_MAX: usize = 128 << 10;

    /// Whether it ends `epoch`, and its checkpoint names its config. Its signature must be that
    /// epoch's too, which the caller checks.
    pub fn ends(&self, epoch: Epoch) -> bool {
        let statement = &self.checkpoint.statement;
        Epoch::of(statement.ledger.round) == epoch
            && self.epoch_config.epoch == epoch.next()
            && statement.reconfig() == Some(self.epoch_config.digest())
    }

    /// The committee of the epoch that it ends, if f+1 correct members of that may be too few to
    /// vouch for an application's state in the next: some have left, or f has grown.
    pub fn outgoing_witnesses(&self) -> Option<Committee> {
        let old = Committee::new(self.checkpoint.statement.bare().heads.len())?;
        let has_grown = self.epoch_config.committee().one_correct() > old.one_correct();
        (has_grown || !self.epoch_config.departed.is_empty()).then_some(old)
    }

    /// The state in which the next epoch begins, as a checkpoint that needs no signature: whoever
    /// is in that epoch has the handover.
    pub fn opening(&self) -> Checkpoint {
        let last = &self.checkpoint.statement;
        let round = self.epoch_config.epoch.first_round();
        Checkpoint {
            statement: Statement {
                ledger: LedgerState {
                    round,
                    ..last.ledger
                },
                window_hash: last.window_hash,
                heads: vec![Slot(0); self.epoch_config.members.len()],
            }
            .with(last.with_reconfig(None).supplement()),
            signature: Signature::default(),
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let Statement {
            ledger,
            window_hash,
            heads,
        } = &self.checkpoint.statement;
        let mut bytes = (Version::from(self.epoch_config.version) as u16)
            .to_le_bytes()
            .to_vec();
        bytes.extend(self.checkpoint.signature.0);
        bytes.extend(ledger.position.to_le_bytes());
        bytes.extend(ledger.log_hash.0);
        bytes.extend(ledger.round.0.to_le_bytes());
        bytes.extend(ledger.requests.to_le_bytes());
        bytes.extend(window_hash.0);
        bytes.extend((heads.len() as u16).to_le_bytes());
        bytes.extend(heads.iter().flat_map(|head| head.0.to_le_bytes()));
        self.epoch_config.write(&mut bytes);
        bytes
    }

    /// Reads one, and checks its shape. No other bytes give the same handover.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, WireError> {
        let (rest, malformed) = (&mut Fields(bytes), WireError::Malformed("handover"));
        let handover =
            Self::read(rest).filter(|it| rest.0.is_empty() && it.epoch_config.is_valid());
        handover.ok_or(malformed)
    }

    fn read(rest: &mut Fields<'_>) -> Option<Self> {
        let version = match rest.u16()? {
            2 => LaterVersion::Two,
            3 => LaterVersion::Three,
            _ => return None,
        };
        let signature = Signature(rest.take()?);
        let statement = Statement {
            ledger: LedgerState {
                position: rest.u64()?,
                log_hash: Digest(rest.take()?),
                round: Round(rest.u64()?),
                requests: rest.u64()?,
            },
            window_hash: Digest(rest.take()?),
            heads: rest.list(|rest| rest.u64().map(Slot))?,
        };
        Some(Self {
            checkpoint: Checkpoint {
                statement,
                signature,
            },
            epoch_config: EpochConfig::read(version, rest)?,
        })
    }
}

/// The bytes that are not read yet.
struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn take<const BYTES: usize>(&mut self) -> Option<[u8; BYTES]> {
        self.0.split_off(..BYTES)?.try_into().ok()
    }

    fn u16(&mut self) -> Option<u16> {
        self.take().map(u16::from_le_bytes)
    }

    fn u32(&mut self) -> Option<u32> {
        self.take().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.take().map(u64::from_le_bytes)
    }

    fn text(&mut self) -> Option<String> {
        let length = self.u16()?.into();
        String::from_utf8(self.0.split_off(..length)?.to_vec()).ok()
    }

    /// It grows with the items that are there, so a false count allocates nothing.
    fn list<T>(&mut self, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.u16()?).map(|_| item(self)).collect()
    }
}
