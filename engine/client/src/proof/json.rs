//! A proof as JSON. Each value has one spelling, so that no change to it goes unnoticed.

use super::{FalseProof, Proof, require};
use alea_wire::limits::REQUEST_BYTES_MAX;
use alea_wire::membership::{Epoch, Handover};
use alea_wire::tree::Sibling;
use alea_wire::{Digest, Entry, Signature};
use serde::{Deserialize, Serialize};

/// A proof has the second if it leaves out handovers, and then names its epoch.
const VERSIONS: [u32; 2] = [2, 3];
const STEP_BYTES: usize = 33;
/// Two trees, of fewer than 2^64 leaves each, and the steps that join their peaks.
const STEPS_MAX: usize = 2 * 65;
/// No field has more digits than the largest request.
const TEXT_BYTES_MAX: usize = 2 * REQUEST_BYTES_MAX;
/// The parser's words may quote the input.
const CAUSE_CHARACTERS_MAX: usize = 80;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Document<T> {
    version: u32,
    position: u64,
    transaction: String,
    before: String,
    after: String,
    entries: String,
    path: String,
    end: u64,
    log_hash: String,
    fields_hash: String,
    signature: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    epoch: Option<u32>,
    handovers: Vec<T>,
}

/// A handover, parsed as it is read. So a list of millions of anything else ends at its first item.
#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Parsed(Handover);

impl TryFrom<String> for Parsed {
    type Error = FalseProof;

    fn try_from(text: String) -> Result<Self, FalseProof> {
        read("handovers", &text, |it| Handover::from_bytes(&it).ok()).map(Self)
    }
}

fn unreadable(cause: serde_json::Error) -> FalseProof {
    let place = format!(" at line {} column {}", cause.line(), cause.column());
    let words = cause.to_string();
    let words = words.trim_end_matches(&place).chars();
    let words = words
        .filter(|it| !it.is_control())
        .take(CAUSE_CHARACTERS_MAX);
    let words = String::from_iter(words);
    FalseProof(format!("it is not the JSON of a proof,{place}: {words}"))
}

/// Reads the field `name`, which is hexadecimal in lower case.
fn read<T>(name: &str, text: &str, parse: impl Fn(Vec<u8>) -> Option<T>) -> Result<T, FalseProof> {
    let is_lower = !text.bytes().any(|byte| byte.is_ascii_uppercase());
    let value = hex::decode(text).ok().filter(|_| is_lower).and_then(parse);
    value.ok_or_else(|| FalseProof(format!("its `{name}` is malformed")))
}

fn list<const BYTES: usize, T>(
    bytes: &[u8],
    item: impl Fn(&[u8; BYTES]) -> Option<T>,
) -> Option<Vec<T>> {
    let (items, odd) = bytes.as_chunks();
    odd.is_empty().then(|| items.iter().map(item).collect())?
}

impl Proof {
    /// One line of JSON.
    pub fn to_json(&self) -> String {
        let step = |sibling: &Sibling| match sibling {
            Sibling::Left(hash) => format!("00{}", hex::encode(hash.0)),
            Sibling::Right(hash) => format!("01{}", hex::encode(hash.0)),
        };
        let [before, transaction, after] = self.request.each_ref().map(hex::encode);
        let epoch = Some(self.epoch.0).filter(|_| self.left_out() > 0);
        let document = Document {
            version: VERSIONS[usize::from(epoch.is_some())],
            epoch,
            position: self.position,
            transaction,
            before,
            after,
            entries: String::from_iter(self.entries.iter().map(|it| hex::encode(it.to_bytes()))),
            path: self.path.iter().map(step).collect(),
            end: self.end,
            log_hash: hex::encode(self.log_hash.0),
            fields_hash: hex::encode(self.fields_hash.0),
            signature: hex::encode(self.signature.0),
            handovers: Vec::from_iter(self.handovers.iter().map(|it| hex::encode(it.to_bytes()))),
        };
        serde_json::to_string(&document).expect("numbers and strings are JSON")
    }

    /// Reads a proof, which says nothing until it is [verified](Self::verify).
    pub fn from_json(json: &[u8]) -> Result<Self, FalseProof> {
        // Without escapes, the quotes alone show how long each string is, before any is copied.
        require(
            !json.contains(&b'\\'),
            "it holds a backslash, which no proof does",
        )?;
        let mut texts = json.split(|byte| *byte == b'"');
        require(
            texts.all(|text| text.len() <= TEXT_BYTES_MAX),
            "one of its fields is too long",
        )?;
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let Versioned { version } = serde_json::from_slice(json).map_err(unreadable)?;
        let unknown = format!("it has format version {version}, and this release reads 2 and 3");
        require(VERSIONS.contains(&version), &unknown)?;
        let it: Document<Parsed> = serde_json::from_slice(json).map_err(unreadable)?;
        let given = it.handovers.len() as u32;
        let epoch = match it.epoch {
            None if version == VERSIONS[0] => given,
            Some(epoch) if version == VERSIONS[1] && epoch > given => epoch,
            _ => {
                return Err(FalseProof(
                    "its `epoch` does not fit its version and its handovers".into(),
                ));
            }
        };
        let step = |[side, hash @ ..]: &[u8; STEP_BYTES]| match side {
            0 => Some(Sibling::Left(Digest(*hash))),
            1 => Some(Sibling::Right(Digest(*hash))),
            _ => None,
        };
        let entries = |bytes: Vec<u8>| list(&bytes, |entry| Some(Entry::from_bytes(entry)));
        let digest = |bytes: Vec<u8>| bytes.try_into().ok().map(Digest);
        let path = |bytes: Vec<u8>| list(&bytes, step).filter(|it| it.len() <= STEPS_MAX);
        Ok(Self {
            position: it.position,
            request: [
                read("before", &it.before, Some)?,
                read("transaction", &it.transaction, Some)?,
                read("after", &it.after, Some)?,
            ],
            entries: read("entries", &it.entries, entries)?,
            path: read("path", &it.path, path)?,
            end: it.end,
            log_hash: read("log_hash", &it.log_hash, digest)?,
            fields_hash: read("fields_hash", &it.fields_hash, digest)?,
            signature: Signature(read("signature", &it.signature, |bytes| {
                bytes.try_into().ok()
            })?),
            epoch: Epoch(epoch),
            handovers: it.handovers.into_iter().map(|it| it.0.into()).collect(),
        })
    }
}
