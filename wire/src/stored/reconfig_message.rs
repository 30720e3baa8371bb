//! Reconfiguration messages: what members and learners say through the log.
//!
//! Each travels as a request whose anchor lies in the far future. Every version skips such a
//! request, so it takes no position and changes no hash of the log.

use crate::membership::{Contact, Epoch, LinkKey, MemberId, Step};
use crate::{ClusterId, Request, RequestBuilder, RequestSummary, Stored, Version};
use rkyv::{Archive, Deserialize, Serialize};

const ANCHOR: u64 = 0x81 << 56;

/// The largest signed message: a dealing, or a change with the longest addresses.
const BYTES_MAX: usize = 24 << 10;

/// What the next epoch is to differ in. Its keys are new in any case.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, Default, PartialEq, Eq)]
pub struct Change {
    /// They get the next unused ids, in this order.
    pub add: Vec<Contact>,
    /// Ascending.
    pub remove: Vec<MemberId>,
    pub batch_bytes_max: Option<u32>,
}

/// What a member votes for.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub enum Ballot {
    For(Change),
    /// Takes back its earlier vote. A quorum of these ends the attempt that is under way.
    Withdraw,
}

/// A participant's first word in a ceremony.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct Greeting {
    /// Where it is to be reached in the next epoch.
    pub addresses: [String; 3],
    /// The X25519 key that its shares are sealed to, made for this attempt alone.
    pub exchange_key: [u8; 32],
}

#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Vote(Ballot),
    Greeting(Greeting),
    Dealing(Vec<u8>),
    /// Its share is durable, and it has caught up.
    Ready,
    /// The dealing of the participant in this place is bad, as its exchange secret lets all see.
    Complaint {
        dealer: u16,
        secret: [u8; 32],
    },
}

#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct ReconfigMessage {
    pub epoch: Epoch,
    pub sender: LinkKey,
    /// A vote's is higher than that of the sender's last vote. Any other message's is its attempt's.
    pub number: u64,
    pub body: Body,
}

/// A message with its sender's Ed25519 signature, not yet checked.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct SignedReconfigMessage {
    pub message: ReconfigMessage,
    pub signature: [u8; 64],
}

impl Body {
    /// Says that the sender has lost its exchange secret. It is a complaint against nobody, so that
    /// it ends the attempt under the rules of every version.
    pub const RESIGNATION: Self = Self::Complaint {
        dealer: u16::MAX,
        secret: [0; 32],
    };

    /// The step of the ceremony that it belongs to, unless it is a vote.
    pub fn step(&self) -> Option<Step> {
        match self {
            Self::Vote(_) => None,
            Self::Greeting(_) => Some(Step::Greeting),
            Self::Dealing(_) => Some(Step::Dealing),
            Self::Ready | Self::Complaint { .. } => Some(Step::Ready),
        }
    }
}

impl Stored for ReconfigMessage {}
impl Stored for SignedReconfigMessage {}

impl ReconfigMessage {
    /// The lowest number for the vote of a member that knows `version`. The top byte of the number
    /// says that, because a vote must count alike at replicas that do not know it.
    pub fn lowest_vote(version: Version) -> u64 {
        (version as u64) << 56
    }

    /// What is signed. No TLS handshake and no dealing signs anything that starts like this.
    pub fn signed_bytes(&self, cluster: ClusterId) -> Vec<u8> {
        [&b"alea v2 post"[..], &cluster.0, &self.to_stored()].concat()
    }
}

impl SignedReconfigMessage {
    /// Whether a request has the form of a reconfiguration message. No client may submit one that has.
    pub fn is_carried_by(request: &RequestSummary) -> bool {
        request.anchor == Some(ANCHOR)
    }

    /// The request that carries it, unless it is too large to be one.
    pub fn to_request(&self) -> Option<RequestBuilder> {
        let bytes = self.to_stored();
        let mut request = RequestBuilder::new([0; 16], Some(ANCHOR));
        (bytes.len() <= BYTES_MAX && request.push(&bytes).is_ok()).then_some(request)
    }

    pub fn from_request(request: Request<'_>) -> Option<Self> {
        let bytes = request.transactions().next()?;
        Self::from_stored(Some(bytes).filter(|bytes| bytes.len() <= BYTES_MAX)?)
    }
}
