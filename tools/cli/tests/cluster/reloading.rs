//! SIGHUP, and the names that a replica is known by.

use std::fs;
use std::net::TcpStream;

use rustix::process::Signal;

use crate::harness::{Cluster, Process, can_as_root};
use crate::machine::with_files;
use crate::web::{bearer, connect, exchange, follow, get, secure};

fn make_certificate(cluster: &Cluster) {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    cluster.file("web.crt", made.cert.pem());
    cluster.file("web.key", made.signing_key.serialize_pem());
}

#[test]
fn a_new_token_shuts_out_the_old_one_and_its_streams_and_a_bad_one_changes_nothing() {
    let mut cluster = Cluster::init(1, &[]);
    cluster.file("http.token", "the-token-of-this-server");
    cluster.set(0, "http_token = \"../http.token\"");
    cluster.spawn(0, &[]);
    let old = bearer(&cluster);
    let status = |token: &str| exchange(connect(&cluster, 0), "GET /v1/status", token, "").status;
    let mut stream = follow(&cluster, 0, "follow=true", "");
    cluster.reload(0);
    cluster.file("http.token", "short");
    cluster.replica(0).signal(Signal::HUP);
    cluster.until_logged(0, "kept the old configuration");
    assert_eq!(status(&old), 200);
    cluster.submit(0, "public\n");
    assert!(stream.any(|line| line == "id: 0"));

    // As PowerShell saves it.
    let text = "\u{feff}a-new-token-from-windows\r\n".encode_utf16();
    cluster.file(
        "http.token",
        Vec::from_iter(text.flat_map(u16::to_le_bytes)),
    );
    cluster.set(0, "batch_size = 7");
    cluster.reload(0);
    let new = "Authorization: Bearer a-new-token-from-windows\r\n";
    assert_eq!((status(&old), status(new)), (401, 200));
    cluster.submit(0, "secret\n");
    assert!(!stream.any(|line| line == "id: 1"));
    let log = cluster.replica(0).stderr();
    assert!(log.contains(r#"next start setting="batch_size""#) && !log.contains("windows"));
}

#[test]
fn a_new_certificate_is_served_after_sighup() {
    let mut cluster = Cluster::init(1, &[]);
    make_certificate(&cluster);
    cluster.set(
        0,
        "http_certificate = \"../web.crt\"\nhttp_key = \"../web.key\"",
    );
    cluster.spawn(0, &[]);
    let path = cluster.path("web.crt");
    assert!(secure(connect(&cluster, 0), &path).is_ok());
    make_certificate(&cluster);
    assert!(secure(connect(&cluster, 0), &path).is_err());
    cluster.reload(0);
    let stream = secure(connect(&cluster, 0), &path).unwrap();
    assert_eq!(exchange(stream, "GET /livez", "", "").status, 200);
}

#[test]
fn a_peer_that_has_moved_is_found_after_sighup() {
    let mut cluster = Cluster::start(4, &[]);
    cluster.until_linked();
    let [old, new] = [0, 40].map(|offset| format!(":{}\"", cluster.ports.base + offset));
    let text = fs::read_to_string(cluster.path("cluster.toml")).unwrap();
    cluster.file("cluster.toml", text.replace(&old, &new));
    cluster.spawn(0, &[]);
    (1..4).for_each(|id| cluster.reload(id));
    cluster.until_linked();
    cluster.kill(3);
    cluster.submit(0, "the quorum needs it\n");
}

/// A cluster in which replica 0 is called `alea-zero`, and a resolver that reads only this file.
fn named(others: &str, hosts: &str) -> (Cluster, impl Fn(&Cluster, &str) -> Process) {
    let cluster = Cluster::init(
        4,
        &["--hosts", &format!("alea-zero,{others},{others},{others}")],
    );
    let hosts = cluster.file("hosts", hosts);
    let order = cluster.file("nsswitch.conf", "hosts: files\n");
    let start = move |cluster: &Cluster, verb: &str| {
        let files = [(&*hosts, "/etc/hosts"), (&*order, "/etc/nsswitch.conf")];
        with_files(cluster, verb, 0, &files)
    };
    (cluster, start)
}

#[test]
fn a_name_that_resolves_to_loopback_only_here_is_not_taken_for_loopback() {
    if !can_as_root(&["unshare", "mount"]) {
        return;
    }
    let (mut cluster, start) = named("elsewhere", "127.0.1.1 alea-zero\n");
    let report = start(&cluster, "doctor").finish().stdout;
    assert!(report.contains("resolves to loopback"), "{report}");
    cluster.adopt(0, start(&cluster, "run"));
    cluster.until_logged(0, "serving HTTP");
    let log = cluster.replica(0).stderr();
    assert!(
        log.contains("resolves to loopback") && log.contains("tls=true"),
        "{log}"
    );
    for port in (cluster.ports.base..).take(3) {
        TcpStream::connect(("127.0.0.2", port)).unwrap();
    }
}

#[test]
fn a_replica_outwaits_a_name_that_does_not_resolve_yet_and_a_sighup_meanwhile() {
    if !can_as_root(&["unshare", "mount"]) {
        return;
    }
    let (mut cluster, start) = named("127.0.0.1", "");
    cluster.adopt(0, start(&cluster, "run"));
    cluster.until_logged(0, "waiting for its name to resolve");
    cluster.stop(0);
    cluster.adopt(0, start(&cluster, "run"));
    cluster.until_logged(0, "waiting for its name to resolve");
    cluster.replica(0).signal(Signal::HUP);
    cluster.file("hosts", "127.0.0.1 alea-zero\n");
    cluster.until_logged(0, "reloaded");
    assert_eq!(get(&cluster, 0, "/livez").status, 200);
}
