//! Writing files: durably, secrets for their owner alone, and only what can be read back.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use alea_crypto::{LinkKey, SecretShare};
use alea_wire::MemberId;
use zeroize::Zeroizing;

use crate::document::VERSION;
use crate::{ConfigError, Layout, permissions, text};

pub(crate) struct NewFile {
    pub(crate) path: PathBuf,
    text: Zeroizing<String>,
    secret: bool,
}

impl NewFile {
    pub(crate) fn public(path: PathBuf, text: String) -> Self {
        Self {
            path,
            text: Zeroizing::new(text),
            secret: false,
        }
    }

    pub(crate) fn keys(path: PathBuf, secrets: &[(&str, Zeroizing<[u8; 32]>)]) -> Self {
        Self::secrets(path, &[("version", VERSION)], secrets)
    }

    /// The `replica.key` of a member of the first epoch.
    pub(crate) fn replica_key(layout: &Layout, key: &LinkKey, share: &SecretShare) -> Self {
        let secrets = [
            ("link_secret", key.to_bytes()),
            ("share_secret", share.to_bytes()),
        ];
        let path = layout.replica(MemberId(share.index()));
        Self::keys(path.with_extension("key"), &secrets)
    }

    /// The keys of a change of members, after the `numbers` that say what they are for.
    pub(crate) fn epoch_keys(
        path: PathBuf,
        numbers: &[(&str, u64)],
        secrets: &[(&str, Zeroizing<[u8; 32]>)],
    ) -> Self {
        let version = [("version", alea_wire::Version::Two as u64)];
        Self::secrets(path, &[&version, numbers].concat(), secrets)
    }

    fn secrets(
        path: PathBuf,
        numbers: &[(&str, u64)],
        secrets: &[(&str, Zeroizing<[u8; 32]>)],
    ) -> Self {
        let mut text = Zeroizing::new(String::with_capacity(512));
        text.push_str("# Secret. Only its owner may read this file.\n");
        text.extend(
            numbers
                .iter()
                .map(|(name, number)| format!("{name} = {number}\n")),
        );
        for (name, secret) in secrets {
            text.extend([
                name,
                " = \"",
                &Zeroizing::new(hex::encode(&secret[..])),
                "\"\n",
            ]);
        }
        Self {
            path,
            text,
            secret: true,
        }
    }

    /// The token of one server, which no `cluster.toml` names.
    pub(crate) fn own_token(layout: &Layout) -> Self {
        Self::token(layout, &random_digits())
    }

    pub(crate) fn token(layout: &Layout, token: &str) -> Self {
        Self {
            path: layout.token(),
            text: Zeroizing::new([token, "\n"].concat()),
            secret: true,
        }
    }

    /// A client's key, and the `client.toml` that names it.
    pub(crate) fn client(layout: &Layout, key: &LinkKey) -> [Self; 2] {
        let text = format!(
            "version = {VERSION}\ncluster = \"cluster.toml\"\nsecret_key = \"client.key\"\n"
        );
        [
            Self::keys(
                layout.client().with_extension("key"),
                &[("link_secret", key.to_bytes())],
            ),
            Self::public(layout.client(), text),
        ]
    }

    pub(crate) fn refuse_existing(
        mut paths: impl Iterator<Item = PathBuf>,
    ) -> Result<(), ConfigError> {
        let message = "already exists, and a cluster's keys and data are never overwritten\nChoose another directory, or delete the old cluster first.";
        let found = paths.find(|path| path.symlink_metadata().is_ok());
        found.map_or(Ok(()), |path| Err(ConfigError::in_file(&path, message)))
    }

    /// Writes all the files or none, and overwrites nothing.
    pub(crate) fn create_all(files: &[Self]) -> Result<(), ConfigError> {
        Self::refuse_existing(files.iter().rev().map(|file| file.path.clone()))?;
        let mut created = Vec::new();
        for file in files {
            if let Err(cause) = file.create(&mut created, None) {
                created
                    .into_iter()
                    .for_each(|path| drop(fs::remove_file(path)));
                let message =
                    format!("cannot write it: {cause}\nChoose a directory that you can write to.");
                return Err(ConfigError::in_file(&file.path, message));
            }
        }
        Ok(())
    }

    /// Writes the file durably in place of any old one, whose owner it keeps, and its mode unless
    /// it is secret. A reader, or a start after a crash, finds the old or the new.
    pub(crate) fn replace(mut self) -> Result<(), ConfigError> {
        let named = self.path.clone();
        let target = fs::canonicalize(&named).unwrap_or(named.clone());
        // Only its replica replaces a secret, and after a crash must find the draft to remove it.
        self.path = target.with_extension(match self.secret {
            true => "new".into(),
            false => format!("{}.new", std::process::id()),
        });
        let _ = fs::remove_file(&self.path);
        let old = fs::metadata(&target).ok();
        let replaced = self.create(&mut Vec::new(), old).and_then(|()| {
            fs::rename(&self.path, &target)?;
            sync_parent(&target)
        });
        replaced.map_err(|cause| {
            let _ = fs::remove_file(&self.path);
            ConfigError::in_file(&named, format!("cannot replace it: {cause}"))
        })
    }

    /// Writes the file durably, noting its path in `created` as soon as it exists.
    fn create<'a>(
        &'a self,
        created: &mut Vec<&'a Path>,
        old: Option<fs::Metadata>,
    ) -> io::Result<()> {
        text::check_size(self.text.as_bytes()).map_err(io::Error::other)?;
        fs::create_dir_all(parent(&self.path))?;
        let mut options = OpenOptions::new();
        if self.secret {
            #[cfg(unix)]
            std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        }
        let mut file = options.write(true).create_new(true).open(&self.path)?;
        created.push(&self.path);
        if let Some(old) = old {
            permissions::inherit(&file, &old, self.secret)?;
        }
        file.write_all(self.text.as_bytes())?;
        file.sync_all()?;
        sync_parent(&self.path)
    }
}

/// Waits for the lock on the file that is at `path` now. None if there is no file to lock.
pub(crate) fn lock(path: &Path) -> Option<File> {
    #[cfg(unix)]
    while let Some(file) = File::open(path).ok().filter(|file| file.lock().is_ok()) {
        use std::os::unix::fs::MetadataExt;
        // Its last holder may have put another in its place.
        if file.metadata().ok()?.ino() == fs::metadata(path).ok()?.ino() {
            return Some(file);
        }
    }
    None
}

fn parent(path: &Path) -> &Path {
    let directory = path.parent().filter(|it| !it.as_os_str().is_empty());
    directory.unwrap_or(Path::new("."))
}

/// Deletes a file durably, if it is there.
pub(crate) fn erase(path: &Path) -> Result<(), ConfigError> {
    let erased = fs::remove_file(path).and_then(|()| sync_parent(path));
    match erased {
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(ConfigError::in_file(
            path,
            format!("cannot delete it: {cause}"),
        )),
        _ => Ok(()),
    }
}

fn sync_parent(path: &Path) -> io::Result<()> {
    if cfg!(unix) {
        File::open(parent(path))?.sync_all()?;
    }
    Ok(())
}

pub(crate) fn random_digits() -> Zeroizing<String> {
    let secret = Zeroizing::new(rand::random::<[u8; 32]>());
    Zeroizing::new(hex::encode(&secret[..]))
}
