//! A proof as JSON. Each value has one spelling, so that no change to it goes unnoticed.

use super::{FalseProof, Proof, require};
use alea_wire::membership::Handover;
use alea_wire::tree::Sibling;
use alea_wire::{Digest, Entry, Signature};
use serde::{Deserialize, Serialize};

const VERSION: u32 = 2;
const STEP_BYTES: usize = 33;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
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
    handovers: Vec<String>,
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
        let document = Document {
            version: VERSION,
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
        let unreadable = |cause: serde_json::Error| {
            let (line, column) = (cause.line(), cause.column());
            FalseProof(format!(
                "it is not the JSON of a proof, at line {line}, column {column}"
            ))
        };
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let Versioned { version } = serde_json::from_slice(json).map_err(unreadable)?;
        let unknown = format!("it has format version {version}, and this release reads {VERSION}");
        require(version == VERSION, &unknown)?;
        let it: Document = serde_json::from_slice(json).map_err(unreadable)?;
        let step = |[side, hash @ ..]: &[u8; STEP_BYTES]| match side {
            0 => Some(Sibling::Left(Digest(*hash))),
            1 => Some(Sibling::Right(Digest(*hash))),
            _ => None,
        };
        let entries = |bytes: Vec<u8>| list(&bytes, |entry| Some(Entry::from_bytes(entry)));
        let digest = |bytes: Vec<u8>| bytes.try_into().ok().map(Digest);
        let handover = |text: &String| read("handovers", text, |it| Handover::from_bytes(&it).ok());
        Ok(Self {
            position: it.position,
            request: [
                read("before", &it.before, Some)?,
                read("transaction", &it.transaction, Some)?,
                read("after", &it.after, Some)?,
            ],
            entries: read("entries", &it.entries, entries)?,
            path: read("path", &it.path, |bytes| list(&bytes, step))?,
            end: it.end,
            log_hash: read("log_hash", &it.log_hash, digest)?,
            fields_hash: read("fields_hash", &it.fields_hash, digest)?,
            signature: Signature(read("signature", &it.signature, |bytes| {
                bytes.try_into().ok()
            })?),
            handovers: it
                .handovers
                .iter()
                .map(handover)
                .collect::<Result<_, _>>()?,
        })
    }
}
