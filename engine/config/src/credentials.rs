//! Changing which clients a `cluster.toml` admits.

use std::fs::File;
use std::path::Path;

use alea_crypto::{LinkKey, LinkPublicKey};
use toml_edit::{ArrayOfTables, DocumentMut, Item, Table, value};

use crate::files::NewFile;
use crate::{ClientInfo, Cluster, ConfigError, Layout};

/// Makes a key for a new client, admits it in the `cluster.toml` at `path`, and writes all that the
/// client needs to `directory`.
pub fn issue(path: &Path, name: &str, directory: &Path) -> Result<LinkPublicKey, ConfigError> {
    let (layout, key) = (Layout::new(directory), LinkKey::generate(&mut rand::rng()));
    let mut files = Vec::from(NewFile::client(&layout, &key));
    files.push(NewFile::public(
        layout.cluster(),
        with_client(path, name, key.public())?.0.to_toml(),
    ));
    NewFile::create_all(&files)?;
    admit(path, name, key.public()).map(|()| key.public())
}

/// Admits the holder of `key`.
pub fn admit(path: &Path, name: &str, key: LinkPublicKey) -> Result<(), ConfigError> {
    let (cluster, _lock) = with_client(path, name, key)?;
    rewrite(path, &cluster, "clients", |clients| {
        let fields = [("name", value(name)), ("link_key", value(key.to_string()))];
        clients.push(Table::from_iter(fields));
    })
}

/// Stops admitting the client called `name`.
pub fn revoke(path: &Path, name: &str) -> Result<(), ConfigError> {
    let (mut cluster, _lock) = load(path)?;
    let Some(index) = cluster.clients.iter().position(|it| it.name == name) else {
        let problem = format!("it lists no client {name:?}\n`alea client list` shows them.");
        return Err(ConfigError::in_file(path, problem));
    };
    cluster.clients.remove(index);
    rewrite(path, &cluster, "clients", |clients| {
        drop(clients.remove(index))
    })
}

/// Reads a `cluster.toml` that is to be rewritten. Other commands wait until the lock is dropped,
/// so that none undoes what another has revoked.
pub fn load(path: &Path) -> Result<(Cluster, Option<File>), ConfigError> {
    if path == Path::new("-") {
        let message = "standard input cannot be changed\nGive the path of cluster.toml.";
        return Err(ConfigError::new(message));
    }
    let lock = crate::files::lock(path);
    Ok((Cluster::load(path)?, lock))
}

fn with_client(
    path: &Path,
    name: &str,
    link_key: LinkPublicKey,
) -> Result<(Cluster, Option<File>), ConfigError> {
    let (mut cluster, lock) = load(path)?;
    if cluster.has_dismissed(name) {
        let message = format!("{name} ended with the member of that id\nChoose another name.");
        return Err(ConfigError::new(message));
    }
    cluster
        .clients
        .push(ClientInfo::new(name, link_key).map_err(ConfigError::new)?);
    cluster
        .check_distinct()
        .map_err(|problem| ConfigError::in_file(path, problem))?;
    Ok((cluster, lock))
}

/// Edits the `[[list]]` tables of the file, keeping its comments, or else writes `changed` afresh. The file is replaced
/// whole, so a replica that is reading it sees the old or the new.
pub(crate) fn rewrite(
    path: &Path,
    changed: &Cluster,
    list: &str,
    edit: impl FnOnce(&mut ArrayOfTables),
) -> Result<(), ConfigError> {
    let edited = || {
        let mut document: DocumentMut = crate::read_text(path).ok()?.parse().ok()?;
        let tables = document
            .entry(list)
            .or_insert(Item::ArrayOfTables(ArrayOfTables::new()));
        edit(tables.as_array_of_tables_mut()?);
        Some(document.to_string())
    };
    NewFile::public(path.into(), edited().unwrap_or_else(|| changed.to_toml())).replace()
}
