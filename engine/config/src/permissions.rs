//! The owners and modes of files. Other systems than Unix have none of this kind.

#![cfg_attr(not(unix), allow(unused))]

use std::fs::{self, File, Metadata, Permissions};
use std::io;
#[cfg(unix)]
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use crate::error::printable;

/// The bits that open a file to its group and to everyone else.
const OTHERS: u32 = 0o077;

/// Gives `draft` the owner of the `old` file that it is to replace, and its mode unless it `is_secret`.
pub fn inherit(draft: &File, old: &Metadata, is_secret: bool) -> io::Result<()> {
    #[cfg(unix)]
    {
        // Only root may give a file away, or to a group that its owner is not in.
        let _ = fchown(draft, None, Some(old.gid()));
        let owned = match draft.metadata()?.uid() == old.uid() {
            true => Ok(()),
            false => fchown(draft, Some(old.uid()), None),
        };
        // A replica must replace its share even if it could only read the old one.
        if is_secret {
            return Ok(());
        }
        owned.map_err(|_| {
            io::Error::other("it would lose its owner\nRun this as its owner, or as root.")
        })?;
    }
    draft.set_permissions(old.permissions())
}

/// Makes a regular file of secrets its owner's alone. Returns the mode that it had, if that was looser.
pub fn make_private(file: &File) -> io::Result<Option<u32>> {
    let metadata = file.metadata()?;
    let loose = Some(mode(&metadata)).filter(|mode| metadata.is_file() && mode & OTHERS != 0);
    #[cfg(unix)]
    if loose.is_some() {
        file.set_permissions(Permissions::from_mode(0o600))?;
    }
    Ok(loose)
}

/// Makes the secret at `path` private, and logs that it was not. One that is missing is left to its reader.
pub fn tighten(path: &Path) {
    let (is_file, name) = (path.is_file(), printable(&path.to_string_lossy()));
    match is_file
        .then(|| File::open(path).ok())
        .flatten()
        .as_ref()
        .map(make_private)
    {
        Some(Ok(Some(mode))) => tracing::warn!(
            "{name} had mode {mode:04o}, and now has 0600; replace its secret if others may have read it"
        ),
        Some(Err(cause)) => tracing::warn!(
            "{name} holds a secret that others can read, and its mode cannot be changed: {cause}"
        ),
        Some(Ok(None)) | None => {}
    }
}

/// Like [`tighten`], for a secret that its operator may share with a group on purpose.
pub fn tighten_if_public(path: &Path) {
    if fs::metadata(path).is_ok_and(|it| mode(&it) & 0o007 != 0) {
        tighten(path);
    }
}

fn mode(metadata: &Metadata) -> u32 {
    #[cfg(unix)]
    return metadata.mode() & 0o777;
    #[cfg(not(unix))]
    0
}
