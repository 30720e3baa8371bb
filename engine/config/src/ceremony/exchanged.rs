//! The public files that participants send each other.

use std::path::{Path, PathBuf};

use alea_crypto::LinkPublicKey;
use alea_crypto::dkg::Ceremony;
use alea_wire::{MemberId, limits};

use crate::cluster::{BATCH_BYTES, WINDOW};
use crate::document::{Document, VERSION};
use crate::{ConfigError, Deal, ReplicaInfo, read_text};

const IN_PART: &str = "ends too soon, so it was copied only in part";
const DEAL_KEYS: &[&str] = &["version", "contribution"];
const HELLO_KEYS: &[&str] = &[
    "version",
    "id",
    "replicas",
    "preset",
    "window",
    "batch_bytes_max",
    "peer_address",
    "client_address",
    "http_address",
    "link_key",
    "exchange_key",
    "client_key",
];

/// One participant's introduction.
pub struct Hello {
    pub replica: ReplicaInfo,
    pub exchange_key: [u8; 32],
    pub client_key: LinkPublicKey,
    /// Of these, the file has only the [`settings`](Self::settings).
    pub choices: Deal,
}

pub fn hello_path(directory: &Path, id: MemberId) -> PathBuf {
    directory.join(format!("hello-{id}.toml"))
}

pub fn deal_path(directory: &Path, id: MemberId) -> PathBuf {
    directory.join(format!("deal-{id}.toml"))
}

pub fn deal_text(contribution: &[u8]) -> String {
    let contribution = hex::encode(contribution);
    format!(
        "# Public. Send it to every participant.\nversion = {VERSION}\ncontribution = \"{contribution}\"\n"
    )
}

/// The contribution in the deal file of `sender`.
pub fn read_deal(
    directory: &Path,
    sender: MemberId,
    ceremony: &Ceremony,
) -> Result<Vec<u8>, ConfigError> {
    let path = deal_path(directory, sender);
    check_copy(&path, sender, DEAL_KEYS)?;
    let file = Document::load(&path, "a deal file", DEAL_KEYS)?;
    let text = file
        .required("contribution", file.text("contribution")?)?
        .trim();
    if text.len() < 2 * ceremony.contribution_bytes() {
        return Err(copy_again(&path, sender, IN_PART));
    }
    hex::decode(text).map_err(|_| copy_again(&path, sender, "`contribution` is not hexadecimal"))
}

/// Checks that the file is here up to its last line, which gives the last of `keys`, in quotes.
fn check_copy(path: &Path, sender: MemberId, keys: &[&str]) -> Result<(), ConfigError> {
    if !path.exists() {
        let message = format!("is missing\nCopy it here from participant {sender}.");
        return Err(ConfigError::in_file(path, message));
    }
    // UTF-16 that is cut inside a character does not even decode.
    let text = read_text(path).map_err(|error| match std::fs::File::open(path) {
        Ok(_) => copy_again(path, sender, "is not whole text"),
        Err(_) => error,
    })?;
    let last = keys.last().and_then(|key| text.rsplit_once(key));
    if last.is_none_or(|(_, value)| value.matches(['"', '\'']).count() < 2) {
        return Err(copy_again(path, sender, IN_PART));
    }
    Ok(())
}

fn copy_again(path: &Path, sender: MemberId, problem: &str) -> ConfigError {
    let message =
        format!("{problem}\nCopy the file again from participant {sender}, and repeat this step.");
    ConfigError::in_file(path, message)
}

impl Hello {
    pub fn load(directory: &Path, id: MemberId) -> Result<Self, ConfigError> {
        let path = hello_path(directory, id);
        check_copy(&path, id, HELLO_KEYS)?;
        let (file, version) = Document::load_rules(&path, "a hello file", HELLO_KEYS)?;
        let number = |key, range| file.required(key, file.number(key, range)?);
        let preset = file.required("preset", file.word("preset")?)?;
        Ok(Self {
            replica: ReplicaInfo::read_founder(&file, id)?,
            exchange_key: *file.hex("exchange_key")?,
            client_key: LinkPublicKey(*file.hex("client_key")?),
            choices: Deal {
                version,
                replicas: number("replicas", 1..=limits::REPLICAS_MAX as u64)? as usize,
                preset: preset.parse().map_err(|problem| file.error(problem))?,
                window: number("window", WINDOW)?,
                batch_bytes_max: number("batch_bytes_max", BATCH_BYTES)?,
                ..Deal::default()
            },
        })
    }

    pub fn settings(&self) -> [(&'static str, String); 5] {
        [
            ("version", self.choices.version.to_string()),
            ("replicas", self.choices.replicas.to_string()),
            ("preset", format!("\"{}\"", self.choices.preset)),
            ("window", self.choices.window.to_string()),
            ("batch_bytes_max", self.choices.batch_bytes_max.to_string()),
        ]
    }

    pub fn to_toml(&self) -> String {
        format!(
            "# Public. Send it to every participant.\n{}{}exchange_key = \"{}\"\nclient_key = \"{}\"\n",
            self.settings()
                .map(|(name, value)| format!("{name} = {value}\n"))
                .concat(),
            self.replica.to_toml(),
            hex::encode(self.exchange_key),
            self.client_key,
        )
    }
}
