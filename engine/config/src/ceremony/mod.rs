//! Making a cluster without a dealer, by exchanging files.
//!
//! Each operator runs three steps in a directory of their own, and after each of the first two
//! sends the file it wrote to all the others. Those files are public. The directory ends up laid
//! out as by [`Deal::write`], with one replica in it. A step that is run again repeats its result.

mod exchanged;

use std::path::{Path, PathBuf};

use alea_crypto::LinkKey;
use alea_crypto::dkg::{Abort, Ceremony, ExchangeKey};
use alea_wire::{ClusterId, Committee, MemberId};
use rand::Rng;
use zeroize::Zeroizing;

use crate::document::Document;
use crate::epochs::OPERATOR;
use crate::files::{NewFile, erase};
use crate::{
    ClientInfo, Cluster, ConfigError, Deal, Layout, RETENTION_BYTES_DEFAULT, ReplicaConfig, replica,
};
use exchanged::{Hello, deal_path, deal_text, hello_path, read_deal};

const SECRET_KEYS: &[&str] = &["version", "link_secret", "exchange_secret"];

/// A participant between steps, with everyone's hello.
struct Participant {
    link: LinkKey,
    exchange: ExchangeKey,
    hellos: Vec<Hello>,
    ceremony: Ceremony,
}

fn secrets_path(directory: &Path, id: MemberId) -> PathBuf {
    Layout::new(directory)
        .replica(id)
        .with_file_name("ceremony.key")
}

/// Step 1: makes replica `me`'s link key, its operator's client key and its HTTP token. Returns the
/// file to send to the others. Only this replica's entry of `choices.hosts` is used.
pub fn start(directory: &Path, me: MemberId, choices: &Deal) -> Result<PathBuf, ConfigError> {
    let (layout, rng) = (Layout::new(directory), &mut rand::rng());
    let committee = choices.check().map_err(ConfigError::new)?;
    if usize::from(me.0) >= committee.size() {
        let last = committee.size() - 1;
        return Err(ConfigError::new(format!(
            "the replicas are numbered 0 to {last}, so there is no replica {me}"
        )));
    }
    if hello_path(directory, me).exists() && layout.replica(me).exists() {
        return check_same_start(directory, me, choices).map(|()| hello_path(directory, me));
    }
    let (link, client) = (LinkKey::generate(rng), LinkKey::generate(rng));
    let exchange = Zeroizing::new(rng.random::<[u8; 32]>());
    let replica = choices
        .replica(me, link.public())
        .map_err(ConfigError::new)?;
    let hello = Hello {
        replica,
        exchange_key: ExchangeKey::from_bytes(&exchange).public(),
        client_key: client.public(),
        choices: choices.clone(),
    };
    let secrets = [
        ("link_secret", link.to_bytes()),
        ("exchange_secret", exchange),
    ];
    let mut files = vec![
        NewFile::keys(secrets_path(directory, me), &secrets),
        NewFile::public(layout.replica(me), choices.replica_toml(me, true)),
        NewFile::own_token(&layout),
    ];
    files.extend(NewFile::client(&layout, &client));
    files.push(NewFile::public(hello_path(directory, me), hello.to_toml()));
    NewFile::create_all(&files)?;
    Ok(hello_path(directory, me))
}

/// Step 2, with every hello file in the directory. Returns the file to send to the others.
pub fn deal(directory: &Path, me: MemberId) -> Result<PathBuf, ConfigError> {
    let path = deal_path(directory, me);
    if is_finished(directory, me) {
        return Ok(path);
    }
    let Participant {
        link,
        exchange,
        ceremony,
        ..
    } = Participant::load(directory, me)?;
    if !path.exists() {
        let text = deal_text(&ceremony.contribute(me.0, &link));
        NewFile::create_all(&[NewFile::public(path.clone(), text)])?;
    }
    // Dealing anew would give those who already have the file another cluster.
    if !ceremony.has_good_share(me.0, &read_deal(directory, me, &ceremony)?, me.0, &exchange) {
        let message = "was not made here from these hello files\nIf a hello file was replaced since, all participants delete their deal files and deal again.";
        return Err(ConfigError::in_file(&path, message));
    }
    Ok(path)
}

/// Step 3, with every deal file in the directory too. Writes `cluster.toml` and the replica's key.
///
/// The cluster's id is a hash of all the files, so participants who get the same id saw the same.
pub fn finish(directory: &Path, me: MemberId) -> Result<Cluster, ConfigError> {
    if is_finished(directory, me) {
        let replica = ReplicaConfig::load(Layout::new(directory).replica(me))?;
        return spend_secrets(directory, me).map(|()| replica.cluster);
    }
    let Participant {
        link,
        exchange,
        hellos,
        ceremony,
    } = Participant::load(directory, me)?;
    let read = |hello: &Hello| read_deal(directory, hello.replica.member, &ceremony);
    let contributions = hellos.iter().map(read).collect::<Result<Vec<_>, _>>()?;
    let (keys, share) = ceremony.finish(me.0, &exchange, &contributions).map_err(|abort| {
        let again = "the ceremony is aborted: tell the others, and start again in new directories.";
        match abort {
            Abort::Contribution { sender, .. } => ConfigError::in_file(
                &deal_path(directory, MemberId(sender)),
                format!("{abort}\nCopy the file again from its sender. If that changes nothing, {again}"),
            ),
            _ => ConfigError::new(format!("{abort}\nSo {again}")),
        }
    })?;
    let own = &hellos[usize::from(me.0)];
    let operator = |hello: &Hello| ClientInfo {
        name: format!("{OPERATOR}{}", hello.replica.member),
        link_key: hello.client_key,
    };
    let id = ClusterId(blake3::keyed_hash(&ceremony.context, &contributions.concat()).into());
    let replicas = hellos.iter().map(|hello| hello.replica.clone()).collect();
    let mut cluster = own.choices.cluster(id, keys, replicas);
    cluster.clients.extend(hellos.iter().map(operator));
    cluster
        .check_distinct()
        .map_err(|problem| ConfigError::new(format!("among the hello files, {problem}")))?;
    let layout = Layout::new(directory);
    NewFile::create_all(&[
        NewFile::replica_key(&layout, &link, &share),
        NewFile::public(layout.cluster(), cluster.to_toml()),
    ])?;
    spend_secrets(directory, me).map(|()| cluster)
}

/// Whether the ceremony has ended here: its secrets are spent, and its results are written.
fn is_finished(directory: &Path, me: MemberId) -> bool {
    let layout = Layout::new(directory);
    let results = [
        deal_path(directory, me),
        layout.replica(me).with_extension("key"),
        layout.cluster(),
    ];
    results.iter().all(|path| path.exists())
}

/// Fails if the ceremony that was started here had other `choices`.
fn check_same_start(directory: &Path, me: MemberId, choices: &Deal) -> Result<(), ConfigError> {
    let found = Hello::load(directory, me)?;
    let replica = choices
        .replica(me, found.replica.link_key)
        .map_err(ConfigError::new)?;
    let mut asked = Hello {
        replica,
        choices: choices.clone(),
        ..found
    };
    // A ceremony that an earlier release began keeps that release's version.
    asked.choices.version = found.choices.version;
    let file = Document::load(
        &Layout::new(directory).replica(me),
        "a replica.toml",
        replica::KEYS,
    )?;
    // The operator may have edited these since, so only a choice that was made counts.
    let retention = Some(choices.retention_bytes).filter(|&bytes| bytes != RETENTION_BYTES_DEFAULT);
    let mut is_same = asked.to_toml() == found.to_toml();
    for (key, chosen) in [
        ("retention_bytes", retention),
        ("segment_bytes", choices.segment_bytes),
    ] {
        is_same &= chosen.is_none() || chosen == file.size(key, 0..=u64::MAX)?;
    }
    let message = "a ceremony was started here with other choices\nGo on with that one, or start this one in a new directory.";
    is_same
        .then_some(())
        .ok_or_else(|| ConfigError::in_file(directory, message))
}

fn spend_secrets(directory: &Path, me: MemberId) -> Result<(), ConfigError> {
    // With them, the public deal files would give away the share.
    erase(&secrets_path(directory, me))
}

impl Participant {
    fn load(directory: &Path, me: MemberId) -> Result<Self, ConfigError> {
        let path = secrets_path(directory, me);
        if !path.exists() {
            let message = format!(
                "no ceremony is under way for replica {me}\nIt begins with `alea dkg start`. Check --dir and --id."
            );
            return Err(ConfigError::in_file(directory, message));
        }
        let secrets = Document::load(&path, "a ceremony.key", SECRET_KEYS)?;
        let link = LinkKey::from_bytes(&*secrets.hex("link_secret")?);
        let exchange = ExchangeKey::from_bytes(&*secrets.hex("exchange_secret")?);
        let own = Hello::load(directory, me)?;
        let committee =
            Committee::new(own.choices.replicas).filter(|it| it.contains(own.replica.id));
        let intact = (own.replica.link_key, own.exchange_key) == (link.public(), exchange.public());
        let committee = committee.filter(|_| intact).ok_or_else(|| {
            ConfigError::in_file(
                &hello_path(directory, me),
                "is not the file that was written here\nStart the ceremony again.",
            )
        })?;
        let hellos = committee
            .replicas()
            .map(|seat| Hello::load(directory, MemberId(seat.0)))
            .collect::<Result<Vec<_>, _>>()?;
        for hello in &hellos {
            let mut pairs = hello.settings().into_iter().zip(own.settings());
            if let Some(((name, theirs), (_, ours))) = pairs.find(|(theirs, ours)| theirs != ours) {
                let message = format!(
                    "{name} is {theirs} there and {ours} here\nAll participants must start with the same choices."
                );
                return Err(ConfigError::in_file(
                    &hello_path(directory, hello.replica.member),
                    message,
                ));
            }
        }
        // Written out afresh, so that line endings changed on the way do not matter.
        let agreed: String = hellos.iter().map(Hello::to_toml).collect();
        let ceremony = Ceremony {
            context: blake3::derive_key("alea v1 key ceremony", agreed.as_bytes()),
            threshold: committee.quorum(),
            participants: hellos
                .iter()
                .map(|hello| (hello.replica.link_key, hello.exchange_key))
                .collect(),
        };
        Ok(Self {
            link,
            exchange,
            hellos,
            ceremony,
        })
    }
}
