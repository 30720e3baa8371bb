//! Writing new files: durably, secrets for their owner alone, and never over an old one.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use alea_crypto::LinkKey;
use zeroize::Zeroizing;

use crate::document::VERSION;
use crate::{ConfigError, Layout};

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
        let mut text = Zeroizing::new(String::with_capacity(512));
        text.push_str(&format!(
            "# Secret. Only its owner may read this file.\nversion = {VERSION}\n"
        ));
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

    pub(crate) fn token(layout: &Layout) -> Self {
        let text = Zeroizing::new(hex::encode(rand::random::<[u8; 32]>()) + "\n");
        Self {
            path: layout.cluster().with_file_name("http.token"),
            text,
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
            if let Err(cause) = file.create(&mut created) {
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

    /// Writes the file durably, noting its path in `created` as soon as it exists.
    fn create<'a>(&'a self, created: &mut Vec<&'a Path>) -> io::Result<()> {
        let directory = self
            .path
            .parent()
            .filter(|parent| !parent.as_os_str().is_empty());
        let directory = directory.unwrap_or(Path::new("."));
        fs::create_dir_all(directory)?;
        let mut options = OpenOptions::new();
        if self.secret {
            #[cfg(unix)]
            std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        }
        let mut file = options.write(true).create_new(true).open(&self.path)?;
        created.push(&self.path);
        file.write_all(self.text.as_bytes())?;
        file.sync_all()?;
        if cfg!(unix) {
            fs::File::open(directory)?.sync_all()?;
        }
        Ok(())
    }
}
