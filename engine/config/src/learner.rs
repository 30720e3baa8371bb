//! The files of a replica that is yet to be voted in, and its public `member.toml`.

use std::path::{Path, PathBuf};

use alea_crypto::LinkKey;
use alea_wire::Version;
use alea_wire::membership::Contact;

use crate::deal::replica_toml;
use crate::document::Document;
use crate::files::NewFile;
use crate::keys::Keys;
use crate::{Cluster, ConfigError, Deal, Layout, ReplicaInfo};

const ADDRESS_KEYS: [&str; 3] = ["peer_address", "client_address", "http_address"];

/// Makes a new replica's keys and files in `directory`, for the host and first port of `choices`.
/// Returns the path of its `replica.toml`. It overwrites nothing.
pub fn write(directory: &Path, cluster: &Cluster, choices: &Deal) -> Result<PathBuf, ConfigError> {
    let (layout, key) = (Layout::new(directory), LinkKey::generate(&mut rand::rng()));
    let choices = Deal {
        replicas: 1,
        ..choices.clone()
    };
    let replica = (choices.check()).and_then(|_| choices.replica(Default::default(), key.public()));
    let contact = replica.map_err(ConfigError::new)?.contact();
    let mut text = format!(
        "# Public. Give it to the operators who vote this replica in.\nversion = {}\ncluster = \"{}\"\nlink_key = \"{}\"\n",
        Version::Two,
        cluster.id,
        key.public()
    );
    for (key, address) in ADDRESS_KEYS.iter().zip(&contact.addresses) {
        text += &format!("{key} = \"{address}\"\n");
    }
    let (path, whose) = (directory.join("replica.toml"), "member = \"member.toml\"");
    let mut files = vec![
        Keys::file(directory.join("replica.key"), &key, None),
        NewFile::public(
            path.clone(),
            replica_toml(
                &choices,
                (Version::Two as u64, whose),
                ("", true),
                choices.base_port,
            ),
        ),
        NewFile::public(directory.join("member.toml"), text),
    ];
    // An operator may have brought these here already.
    let shared = [
        NewFile::own_token(&layout),
        NewFile::public(layout.cluster(), cluster.to_toml()),
    ];
    files.extend(shared.into_iter().filter(|file| !file.path.exists()));
    if layout.cluster().exists() && !Cluster::load(layout.cluster())?.is_same(cluster) {
        let message = "is another cluster's\nChoose another directory.";
        return Err(ConfigError::in_file(&layout.cluster(), message));
    }
    NewFile::refuse_existing([directory.join("data")].into_iter())?;
    NewFile::create_all(&files).map(|()| path)
}

/// Reads a `member.toml` that was made for `cluster`.
pub fn load(path: &Path, cluster: &Cluster) -> Result<Contact, ConfigError> {
    let keys = [&["version", "cluster", "link_key"][..], &ADDRESS_KEYS].concat();
    let (file, _) = Document::load_rules(path, "a member.toml", &keys)?;
    if *file.hex("cluster")? != cluster.id.0 {
        return Err(file.error(
            "it was made for another cluster\nRun `alea member new` with this one's cluster.toml.",
        ));
    }
    ReplicaInfo::read_contact(&file)
}
