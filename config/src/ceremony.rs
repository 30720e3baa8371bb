//! Making a cluster without a dealer, by exchanging files.
//!
//! Each operator runs three steps in a directory of their own, and after each of the first two
//! sends the file it wrote to all the others. Those files are public. The directory ends up laid
//! out as by [`Deal::write`], with one replica in it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use alea_crypto::dkg::{Abort, Ceremony, ExchangeKey};
use alea_crypto::{LinkKey, LinkPublicKey};
use alea_wire::{ClusterId, Committee, ReplicaId, limits};
use rand::Rng;
use zeroize::Zeroizing;

use crate::cluster::{BATCH_BYTES, WINDOW};
use crate::document::{Document, VERSION};
use crate::files::NewFile;
use crate::{ClientInfo, Cluster, ConfigError, Deal, Layout, ReplicaInfo};

const SECRET_KEYS: &[&str] = &["version", "link_secret", "exchange_secret"];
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
struct Hello {
    replica: ReplicaInfo,
    exchange_key: [u8; 32],
    client_key: LinkPublicKey,
    replicas: u64,
    preset: alea_wire::Preset,
    window: u64,
    batch_bytes_max: u64,
}

/// A participant between steps, with everyone's hello.
struct Participant {
    link: LinkKey,
    exchange: ExchangeKey,
    hellos: Vec<Hello>,
    ceremony: Ceremony,
}

fn hello_path(directory: &Path, id: ReplicaId) -> PathBuf {
    directory.join(format!("hello-{id}.toml"))
}

fn deal_path(directory: &Path, id: ReplicaId) -> PathBuf {
    directory.join(format!("deal-{id}.toml"))
}

fn secrets_path(directory: &Path, id: ReplicaId) -> PathBuf {
    Layout::new(directory)
        .replica(id)
        .with_file_name("ceremony.key")
}

/// Step 1: makes replica `me`'s link key, its operator's client key and its HTTP token. Returns the
/// file to send to the others. Only this replica's entry of `choices.hosts` is used.
pub fn start(directory: &Path, me: ReplicaId, choices: &Deal) -> Result<PathBuf, ConfigError> {
    let (layout, rng) = (Layout::new(directory), &mut rand::rng());
    let committee = choices.check().map_err(ConfigError::new)?;
    if !committee.contains(me) {
        let last = committee.size() - 1;
        return Err(ConfigError::new(format!(
            "the replicas are numbered 0 to {last}, so there is no replica {me}"
        )));
    }
    let (link, client) = (LinkKey::generate(rng), LinkKey::generate(rng));
    let exchange = Zeroizing::new(rng.random::<[u8; 32]>());
    let hello = Hello {
        replica: choices
            .replica(me, link.public())
            .map_err(ConfigError::new)?,
        exchange_key: ExchangeKey::from_bytes(&exchange).public(),
        client_key: client.public(),
        replicas: committee.size() as u64,
        preset: choices.preset,
        window: choices.window,
        batch_bytes_max: choices.batch_bytes_max,
    };
    let secrets = [
        ("link_secret", link.to_bytes()),
        ("exchange_secret", exchange),
    ];
    let mut files = vec![
        NewFile::keys(secrets_path(directory, me), &secrets),
        NewFile::public(layout.replica(me), choices.replica_toml(me)),
        NewFile::token(&layout),
    ];
    files.extend(NewFile::client(&layout, &client));
    files.push(NewFile::public(hello_path(directory, me), hello.to_toml()));
    NewFile::create_all(&files)?;
    Ok(hello_path(directory, me))
}

/// Step 2, with every hello file in the directory. Returns the file to send to the others.
pub fn deal(directory: &Path, me: ReplicaId) -> Result<PathBuf, ConfigError> {
    let participant = Participant::load(directory, me)?;
    let contribution = hex::encode(participant.ceremony.contribute(me.0, &participant.link));
    let text = format!(
        "# Public. Send it to every participant.\nversion = {VERSION}\ncontribution = \"{contribution}\"\n"
    );
    NewFile::create_all(&[NewFile::public(deal_path(directory, me), text)])?;
    Ok(deal_path(directory, me))
}

/// Step 3, with every deal file in the directory too. Writes `cluster.toml` and the replica's key.
///
/// The cluster's id is a hash of all the files, so participants who get the same id saw the same.
pub fn finish(directory: &Path, me: ReplicaId) -> Result<Cluster, ConfigError> {
    let Participant {
        link,
        exchange,
        hellos,
        ceremony,
    } = Participant::load(directory, me)?;
    let read = |hello: &Hello| {
        let file = load_from_other(
            &deal_path(directory, hello.replica.id),
            "a deal file",
            &["version", "contribution"],
        )?;
        let text = file.required("contribution", file.text("contribution")?)?;
        hex::decode(text).map_err(|_| {
            file.error("`contribution` is not hexadecimal\nGet the file again from its sender.")
        })
    };
    let contributions = hellos.iter().map(read).collect::<Result<Vec<_>, _>>()?;
    let (keys, share) = ceremony.finish(me.0, &exchange, &contributions).map_err(|abort| {
        let message = format!("{abort}\nThe ceremony is aborted. Tell the others, and start again in new directories.");
        match abort {
            Abort::Contribution { sender, .. } => ConfigError::in_file(&deal_path(directory, ReplicaId(sender)), message),
            _ => ConfigError::new(message),
        }
    })?;
    let own = &hellos[me.index()];
    let operator = |hello: &Hello| ClientInfo {
        name: format!("operator-{}", hello.replica.id),
        link_key: hello.client_key,
    };
    let cluster = Cluster {
        id: ClusterId(blake3::keyed_hash(&ceremony.context, &contributions.concat()).into()),
        preset: own.preset,
        window: own.window,
        batch_bytes_max: own.batch_bytes_max as usize,
        keys: Arc::new(keys),
        replicas: hellos.iter().map(|hello| hello.replica.clone()).collect(),
        clients: hellos.iter().map(operator).collect(),
    };
    cluster
        .check_distinct()
        .map_err(|problem| ConfigError::new(format!("among the hello files, {problem}")))?;
    let layout = Layout::new(directory);
    let secrets = [
        ("link_secret", link.to_bytes()),
        ("share_secret", share.to_bytes()),
    ];
    NewFile::create_all(&[
        NewFile::keys(layout.replica(me).with_extension("key"), &secrets),
        NewFile::public(layout.cluster(), cluster.to_toml()),
    ])?;
    // With it, the public deal files would give away the share.
    let spent = secrets_path(directory, me);
    std::fs::remove_file(&spent)
        .map_err(|cause| ConfigError::in_file(&spent, format!("cannot delete it: {cause}")))?;
    Ok(cluster)
}

fn load_from_other(path: &Path, kind: &str, keys: &[&str]) -> Result<Document, ConfigError> {
    if !path.exists() {
        return Err(ConfigError::in_file(
            path,
            "is missing\nCopy it here from the participant with that number.",
        ));
    }
    Document::load(path, kind, keys)
}

impl Participant {
    fn load(directory: &Path, me: ReplicaId) -> Result<Self, ConfigError> {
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
            Committee::new(own.replicas as usize).filter(|committee| committee.contains(me));
        let intact = (own.replica.link_key, own.exchange_key) == (link.public(), exchange.public());
        let committee = committee.filter(|_| intact).ok_or_else(|| {
            ConfigError::in_file(
                &hello_path(directory, me),
                "is not the file that was written here\nStart the ceremony again.",
            )
        })?;
        let hellos = committee
            .replicas()
            .map(|id| Hello::load(directory, id))
            .collect::<Result<Vec<_>, _>>()?;
        for hello in &hellos {
            let mut pairs = hello.settings().into_iter().zip(own.settings());
            if let Some(((name, theirs), (_, ours))) = pairs.find(|(theirs, ours)| theirs != ours) {
                let message = format!(
                    "{name} is {theirs} there and {ours} here\nAll participants must start with the same choices."
                );
                return Err(ConfigError::in_file(
                    &hello_path(directory, hello.replica.id),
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

impl Hello {
    fn load(directory: &Path, id: ReplicaId) -> Result<Self, ConfigError> {
        let file = load_from_other(&hello_path(directory, id), "a hello file", HELLO_KEYS)?;
        let number = |key, range| file.required(key, file.number(key, range)?);
        Ok(Self {
            replica: ReplicaInfo::read(&file, id)?,
            exchange_key: *file.hex("exchange_key")?,
            client_key: LinkPublicKey(*file.hex("client_key")?),
            replicas: number("replicas", 1..=limits::REPLICAS_MAX as u64)?,
            preset: file
                .required("preset", file.word("preset")?)?
                .parse()
                .map_err(|problem| file.error(problem))?,
            window: number("window", WINDOW)?,
            batch_bytes_max: number("batch_bytes_max", BATCH_BYTES)?,
        })
    }

    fn settings(&self) -> [(&'static str, String); 4] {
        [
            ("replicas", self.replicas.to_string()),
            ("preset", format!("\"{}\"", self.preset)),
            ("window", self.window.to_string()),
            ("batch_bytes_max", self.batch_bytes_max.to_string()),
        ]
    }

    fn to_toml(&self) -> String {
        format!(
            "# Public. Send it to every participant.\nversion = {VERSION}\n{}{}exchange_key = \"{}\"\nclient_key = \"{}\"\n",
            self.settings()
                .map(|(name, value)| format!("{name} = {value}\n"))
                .concat(),
            self.replica.to_toml(),
            hex::encode(self.exchange_key),
            self.client_key,
        )
    }
}
