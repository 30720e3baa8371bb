//! `replica.key`, and what a replica keeps in its data directory as its cluster changes.
//!
//! | File | Holds |
//! |---|---|
//! | `ceremony.key` | The exchange secret of the attempt that is under way |
//! | `next.key` | A share that was made here, until the log has turned to its epoch |
//! | `share.key` | The share, if `replica.key` could not be rewritten |

use std::path::{Path, PathBuf};

use alea_crypto::{LinkKey, SecretShare};
use zeroize::Zeroizing;

use crate::ConfigError;
use crate::document::Document;
use crate::files::NewFile;

pub(crate) const CEREMONY: &str = "ceremony.key";
pub(crate) const NEXT: &str = "next.key";
pub(crate) const SHARE: &str = "share.key";

pub(crate) type Secret = Zeroizing<[u8; 32]>;

/// What a key file holds. One that `alea init` or `alea dkg` wrote names no epoch, and is of the first.
pub(crate) struct Keys {
    pub file: Document,
    pub link_key: LinkKey,
    pub share: Option<(u32, Secret)>,
}

impl Keys {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let keys = ["version", "epoch", "link_secret", "share_secret", "removed"];
        let (file, version) = Document::load_rules(path, "a replica.key", &keys)?;
        if let Some(id) = file.number("removed", 0..=u16::MAX.into())? {
            return Err(file.error(removed(id)));
        }
        let link_key = LinkKey::from_bytes(&*file.hex("link_secret")?);
        let epoch = file.number("epoch", 0..=u32::MAX.into())?;
        let has_share = epoch.is_some() || version == alea_wire::Version::One;
        let share = has_share.then(|| file.hex("share_secret")).transpose()?;
        Ok(Self {
            share: share.map(|share| (epoch.unwrap_or(0) as u32, share)),
            link_key,
            file,
        })
    }

    /// The share in the file at `path` and its epoch, if there is such a file and it has one.
    pub fn share_at(path: &Path) -> Result<Option<(u32, Secret)>, ConfigError> {
        let keys = path.exists().then(|| Self::load(path)).transpose()?;
        Ok(keys.and_then(|keys| keys.share))
    }

    /// The file at `path` for `link_key`, with a share of some epoch or without one.
    pub fn file(path: PathBuf, link_key: &LinkKey, share: Option<(u32, &SecretShare)>) -> NewFile {
        let mut secrets = vec![("link_secret", link_key.to_bytes())];
        secrets.extend(share.map(|(_, share)| ("share_secret", share.to_bytes())));
        let epoch = share.map(|(epoch, _)| ("epoch", epoch.into()));
        NewFile::epoch_keys(path, epoch.as_slice(), &secrets)
    }
}

pub(crate) fn removed(id: impl std::fmt::Display) -> String {
    format!(
        "replica {id} was removed from the cluster\nTo use this machine again, make a new member with `alea member new`."
    )
}
