//! `alea export` and `alea verify`.

use std::fs;

use serde_json::{Value, json};

use crate::harness::{Cluster, Process, alea};

fn verify(cluster: &Cluster, file: &str) -> Process {
    alea(&[
        "verify",
        "--cluster",
        &cluster.path("cluster.toml"),
        "--export",
        file,
        "--json",
    ])
}

fn summary(verify: Process) -> Value {
    let verdict: Value = serde_json::from_str(&verify.succeed()).unwrap();
    json!(["sound", "from", "position", "signed", "log_hash"].map(|field| &verdict[field]))
}

#[test]
fn exports_and_data_directories_verify_with_the_cluster_file_alone() {
    let (mut cluster, other) = (Cluster::start(4, &[]), Cluster::init(4, &[]));
    let [whole, part] = ["whole", "part"].map(|name| cluster.path(name));
    let log = cluster.submit(0, "a\n") + &cluster.submit(1, "b\n");
    cluster.client("export", &["--output", &whole]).succeed();
    cluster
        .client("export", &["--output", &whole])
        .fail(2, &["exists"]);
    cluster
        .client("export", &["--output", &part, "--from", "1"])
        .succeed();
    cluster.assert_logs(&log);
    cluster.until("all have the checkpoint", |status| {
        status["checkpoint"] == 2
    });
    let hash = cluster.status()[0]["log_hash"].take();
    cluster.verify_data(0).fail(1, &["in use"]);
    (0..4).for_each(|id| cluster.stop(id));

    assert_eq!(
        summary(verify(&cluster, &whole)),
        json!([true, 0, 2, 2, hash])
    );
    assert_eq!(
        summary(verify(&cluster, &part)),
        json!([true, 1, 2, 2, hash])
    );
    assert_eq!(
        summary(cluster.verify_data(0)),
        json!([true, 0, 2, 2, hash])
    );
    verify(&other, &whole).fail(1, &["another cluster"]);
    let data = cluster.path("replica-0/data");
    alea(&[
        "verify",
        "--cluster",
        &other.path("cluster.toml"),
        "--data",
        &data,
    ])
    .fail(2, &["cluster"]);
    verify(&cluster, &data).fail(2, &["--data takes a directory"]);
}

#[test]
fn an_export_with_any_byte_changed_or_cut_or_added_is_refused() {
    let cluster = Cluster::start(1, &[]);
    cluster.submit(0, "a\n");
    cluster.submit(0, "b\n");
    let path = cluster.path("export");
    cluster.client("export", &["--output", &path]).succeed();
    verify(&cluster, &path).succeed();
    let good = fs::read(path).unwrap();
    let flipped = (0..good.len()).map(|at| {
        let mut bytes = good.clone();
        bytes[at] ^= 1 << (at % 8);
        bytes
    });
    // One block is 37 bytes, so the cuts fall both inside and between blocks.
    let cut = [1, 20, 37, 74, 100, good.len()].map(|bytes| good[..good.len() - bytes].to_vec());
    let forgeries: Vec<_> = flipped
        .chain(cut)
        .chain([[&good[..], b"\0"].concat()])
        .collect();
    for group in forgeries.chunks(16) {
        let check =
            |(index, bytes)| verify(&cluster, &cluster.file(&format!("forged-{index}"), bytes));
        for process in group.iter().enumerate().map(check).collect::<Vec<_>>() {
            assert!(
                process
                    .fail(1, &["is not sound"])
                    .stdout
                    .contains("\"sound\":false")
            );
        }
    }
}

#[test]
fn an_export_from_the_end_of_a_quiet_log_is_sound_and_empty() {
    let cluster = Cluster::start(1, &[]);
    let (file, export) = (cluster.path("cluster.toml"), cluster.path("export"));
    for end in 0..2 {
        let from = |from: u64| {
            cluster.client(
                "export",
                &["--output", &export, "--from", &from.to_string()],
            )
        };
        from(end + 1).fail(1, &["has not reached"]);
        from(end).succeed();
        let check = || alea(&["verify", "--cluster", &file, "--export", &export, "--json"]);
        let verdict: Value = serde_json::from_str(&check().succeed()).unwrap();
        assert_eq!([&verdict["from"], &verdict["position"]], [end, end]);
        let bytes = std::fs::read(&export).unwrap();
        for at in (0..bytes.len()).step_by(8) {
            let mut changed = bytes.clone();
            changed[at] ^= 1;
            cluster.file("export", changed);
            check().fail(1, &["not sound"]);
        }
        std::fs::remove_file(&export).unwrap();
        cluster.submit(0, "more\n");
    }
}
