//! Dealing a cluster, then loading its files as people edit them.

use std::fs;
use std::path::Path;

use alea_config::{ClientConfig, Cluster, Deal, Layout, ReplicaConfig};
use alea_wire::{MemberId, Preset};
use tempfile::TempDir;

const REPLICA: &str = "replica-1/replica.toml";
const KEY: &str = "replica-1/replica.key";
const CLUSTER: &str = "cluster.toml";

fn dealt() -> TempDir {
    let directory = TempDir::new().unwrap();
    Deal::default().write(&directory).unwrap();
    directory
}

/// The error from loading replica 1 while `file` has `from` replaced by `to`.
fn error_after(directory: &Path, file: &str, from: &str, to: &str) -> String {
    let path = directory.join(file);
    let original = fs::read_to_string(&path).unwrap();
    assert!(original.contains(from), "{from}");
    fs::write(&path, original.replacen(from, to, 1)).unwrap();
    let error = ReplicaConfig::load(directory.join(REPLICA))
        .unwrap_err()
        .to_string();
    fs::write(&path, original).unwrap();
    assert!(error.lines().count() <= 2, "{error}");
    error
}

#[test]
fn what_is_dealt_loads_back() {
    let directory = TempDir::new().unwrap();
    let mut deal = Deal::default();
    deal.replicas = 3;
    deal.hosts = vec!["db1.example.com".into(), "::1".into(), " 10.0.0.3".into()];
    deal.preset = Preset::Paper;
    deal.retention_bytes = 8 << 20;
    let cluster = deal.write(&directory).unwrap();
    let layout = Layout::new(directory.path());
    assert_eq!(Cluster::load(layout.cluster()).unwrap(), cluster);
    assert_eq!(
        ClientConfig::load(layout.client()).unwrap().cluster,
        cluster
    );
    let replica = ReplicaConfig::load(layout.replica(MemberId(1))).unwrap();
    assert_eq!(
        (&*replica.listen_peer, &*replica.listen_client),
        ("[::1]:7403", "[::1]:7404")
    );
    assert_eq!(replica.data, directory.path().join("replica-1/data"));
    assert_eq!(
        (replica.batch_size, replica.segment_bytes),
        (16_384, 2 << 20)
    );
}

#[test]
fn a_replicas_file_in_place_of_a_clients_is_named_as_that() {
    let error = ClientConfig::load(dealt().path().join(REPLICA)).unwrap_err();
    let error = error.to_string();
    assert!(error.contains("a client.toml is needed"), "{error}");
}

#[test]
fn keys_are_private_and_never_overwritten() {
    let directory = dealt();
    let key = fs::read(directory.path().join(KEY)).unwrap();
    fs::remove_file(directory.path().join(CLUSTER)).unwrap();
    let error = Deal::default().write(&directory).unwrap_err().to_string();
    assert!(error.contains("never overwritten"), "{error}");
    assert_eq!(fs::read(directory.path().join(KEY)).unwrap(), key);
    #[cfg(unix)]
    for secret in [KEY, "client.key", "http.token"] {
        use std::os::unix::fs::MetadataExt;
        assert_eq!(
            fs::metadata(directory.path().join(secret)).unwrap().mode() & 0o777,
            0o600
        );
    }
}

#[test]
fn an_impossible_deal_writes_nothing() {
    let mistakes: [fn(&mut Deal); 8] = [
        |deal| deal.replicas = 0,
        |deal| deal.replicas = 129,
        |deal| deal.base_port = 65_525,
        |deal| deal.window = 1,
        |deal| deal.segment_bytes = Some(2 << 30),
        |deal| deal.hosts = vec!["a".into(), "b".into()],
        |deal| deal.hosts = vec!["a:80".into()],
        |deal| deal.hosts = vec!["a\"\nb".into()],
    ];
    for mistake in mistakes {
        let (directory, mut deal) = (TempDir::new().unwrap(), Deal::default());
        mistake(&mut deal);
        assert_eq!(
            deal.write(&directory)
                .unwrap_err()
                .to_string()
                .lines()
                .count(),
            1
        );
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
    }
}

#[test]
fn files_saved_on_windows_load_and_unmarked_utf16_is_refused_by_name() {
    let encodings: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.into(),
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for (encode, mark) in encodings
        .into_iter()
        .flat_map(|encode| [(encode, ""), (encode, "\u{feff}")])
    {
        let directory = dealt();
        let cluster = Cluster::load(directory.path().join(CLUSTER)).unwrap();
        for path in [CLUSTER, REPLICA, KEY].map(|file| directory.path().join(file)) {
            let text = fs::read_to_string(&path).unwrap().replace('\n', "\r\n");
            fs::write(&path, encode(&format!("{mark}{text}"))).unwrap();
        }
        let loaded = ReplicaConfig::load(directory.path().join(REPLICA));
        if mark.is_empty() && encode("a").len() == 2 {
            let error = loaded.unwrap_err().to_string();
            assert!(
                error.contains("UTF-16 without a byte-order mark"),
                "{error}"
            );
        } else {
            assert_eq!(loaded.unwrap().cluster, cluster);
        }
    }
}

#[test]
fn each_mistake_is_named() {
    let directory = dealt();
    for (file, from, to, expected) in [
        (
            REPLICA,
            "batch_size",
            "bacth_size",
            "`bacth_size`\nDid you mean `batch_size`?",
        ),
        (REPLICA, "version", "verison", "`verison`"),
        (REPLICA, "version = 1", "version = 4\nnew = 1", "version 4"),
        (
            REPLICA,
            "= 16384",
            "= 0",
            "`batch_size` is 0, but must be from 1 to 1000000",
        ),
        (
            REPLICA,
            "= 16384",
            "= \"many\"",
            "`batch_size` must be a whole number",
        ),
        (
            REPLICA,
            "# retention_bytes = \"100GiB",
            "retention_bytes = \"1,5G",
            "`retention_bytes` must be",
        ),
        (REPLICA, "id = 1", "id = 4", "from 0 to 3"),
        (
            REPLICA,
            "id = 1",
            "id = 2",
            "keys of replica 1, not of replica 2",
        ),
        (REPLICA, "id = 1", "id = = 1", "line 3 is not valid TOML"),
        (REPLICA, "data = \"data\"", "", "`data` is missing"),
        (
            REPLICA,
            "../cluster.toml",
            "gone.toml",
            "gone.toml: cannot read it",
        ),
        (
            CLUSTER,
            "peer_address",
            "peer_adress",
            "replicas[0]: unknown key `peer_adress`",
        ),
        (
            CLUSTER,
            "127.0.0.1:7403",
            "127.0.0.1",
            "replicas[1]: `peer_address` must be a host",
        ),
        (CLUSTER, ":7403", ":7400", "127.0.0.1:7400 is listed twice"),
        (CLUSTER, "\"fast\"", "\"slow\"", "\"fast\" or \"paper\""),
        (
            CLUSTER,
            "\"4MiB\"",
            "1024",
            "is 1KiB, but must be from 2MiB to 512MiB",
        ),
    ] {
        let error = error_after(directory.path(), file, from, to);
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn what_pasting_does_to_a_file_is_named() {
    for (from, to, cause) in [
        ("pipeline =", "pipeline\u{a0}=", "no-break"),
        ("\"auto\"\n", "“auto”\n", "curly quotes"),
        ("version", "```toml\nversion", "Remove the ```"),
        ("\nid", "\rid", "lone CR"),
        (
            "# retention_bytes = \"100GiB\"",
            "retention_bytes = 1GiB # “small”",
            "in quotes",
        ),
    ] {
        let error = error_after(dealt().path(), REPLICA, from, to);
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn keys_of_another_cluster_are_refused() {
    let (ours, theirs) = (dealt(), dealt());
    fs::copy(theirs.path().join(CLUSTER), ours.path().join(CLUSTER)).unwrap();
    let error = ReplicaConfig::load(ours.path().join(REPLICA))
        .unwrap_err()
        .to_string();
    assert!(error.contains("do not match replica 1"), "{error}");
    let error = ClientConfig::load(ours.path().join("client.toml"))
        .unwrap_err()
        .to_string();
    assert!(error.contains("not among the clients"), "{error}");
}

#[test]
fn no_error_or_debug_output_quotes_a_secret() {
    let directory = dealt();
    let directory = directory.path();
    let mut outputs = vec![format!(
        "{:?}",
        ReplicaConfig::load(directory.join(REPLICA)).unwrap()
    )];
    let text = fs::read_to_string(directory.join(KEY)).unwrap();
    for secret in text
        .split('"')
        .filter(|part| part.len() == 64 && !part.contains(' '))
    {
        let quoted = format!("\"{secret}\"");
        for to in [
            secret,
            &quoted[1..],
            &quoted[..60],
            &format!("[{quoted}]"),
            &format!("1\n{secret} = 1"),
        ] {
            outputs.push(error_after(directory, KEY, &quoted, to));
        }
        outputs.push(error_after(directory, REPLICA, "replica.key", secret));
        assert!(
            outputs
                .iter()
                .all(|output| !output.contains(&secret[8..24])),
            "{outputs:?}"
        );
    }
    assert_eq!(outputs.len(), 13);
}

#[test]
fn a_legacy_code_page_is_harmless_in_comments_and_refused_in_values() {
    let directory = dealt();
    let path = directory.path().join("client.toml");
    fs::write(
        &path,
        [b"# Jos\xe9\r\n", &fs::read(&path).unwrap()[..]].concat(),
    )
    .unwrap();
    ClientConfig::load(&path).unwrap();
    fs::write(&path, b"version = 1\ncluster = 'Jos\xe9.toml'").unwrap();
    let error = ClientConfig::load(&path).unwrap_err().to_string();
    assert!(
        error.contains("`cluster` is in an unknown encoding"),
        "{error}"
    );
}

/// Replica 1 as loaded with `settings` in place of the tunable part of its file.
fn loaded_with(directory: &Path, settings: &str) -> ReplicaConfig {
    let path = directory.join(REPLICA);
    let text = fs::read_to_string(&path).unwrap();
    let (identity, _) = text.split_once("data = ").unwrap();
    fs::write(&path, format!("{identity}{settings}")).unwrap();
    ReplicaConfig::load(path).unwrap()
}

#[test]
fn values_are_read_as_people_type_them() {
    let directory = dealt();
    let cluster = directory.path().join(CLUSTER);
    let text = fs::read_to_string(&cluster).unwrap();
    let text = text.replace("\"fast\"", "\"Paper\"");
    fs::write(&cluster, text.replace("= 4194304", "= 1e6")).unwrap();
    let config = loaded_with(
        directory.path(),
        "data = '~/log'\ncores = 'Auto'\nbatch_size = '10k'\nretention_bytes = '1.5GiB'\n\
         segment_bytes = '32Mi'\nreaders_max = 2_000",
    );
    assert_eq!(config.data, std::env::home_dir().unwrap().join("log"));
    assert_eq!((&*config.cores, config.batch_size), ("auto", 10_000));
    assert_eq!(config.retention_bytes, 3 << 29);
    assert_eq!(config.segment_bytes, 32 << 20);
    assert_eq!((config.clients_max, config.readers_max), (None, Some(2000)));
    assert_eq!(config.cluster.preset, Preset::Paper);
    assert_eq!(config.cluster.window, 1_000_000);
}

#[test]
fn the_segments_shrink_with_the_retention() {
    let directory = dealt();
    for segment in ["", "segment_bytes = '64MiB'"] {
        let settings = format!("data = 'data'\nretention_bytes = '100MB'\n{segment}");
        let config = loaded_with(directory.path(), &settings);
        assert_eq!(config.retention_bytes, 100_000_000);
        assert_eq!(config.segment_bytes, 381 << 16);
    }
}
