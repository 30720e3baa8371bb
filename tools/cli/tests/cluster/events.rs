//! Following the log with a real `EventSource`: the npm package of that name.

use std::io::BufRead;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::harness::{Cluster, Process, can, eventually, is_installed};
use crate::web::Site;

const PACKAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/javascript");

/// Prints each transaction, and exits once the `EventSource` has stopped for good.
const FOLLOWER: &str = r#"
import { EventSource } from "eventsource";
const [url, authorization] = process.argv.slice(1);
const source = new EventSource(url, {
  fetch: (url, init) => fetch(url, { ...init, headers: { ...init.headers, authorization } }),
});
source.onopen = () => setTimeout(() => console.error("open"), 200);
source.onmessage = (event) => console.log(JSON.parse(event.data).text);
source.addEventListener("error", (event) => console.error("error", event.data ?? event.code));
setInterval(() => source.readyState === source.CLOSED && process.exit(0), 20);
"#;

pub fn has_event_source() -> bool {
    let is_there = Path::new(PACKAGE).join("node_modules/eventsource").exists();
    can(
        "`npm install` in examples/javascript",
        is_there && is_installed("node"),
    )
}

pub fn event_source(site: &Site, query: &str) -> Process {
    let url = format!("http://127.0.0.1:{}/v1/log?{query}", site.port);
    let bearer = site.bearer.split_once(": ").unwrap().1.trim();
    let mut node = Command::new("node");
    node.args(["--input-type=module", "--eval", FOLLOWER, &url, bearer]);
    let source = Process::spawn(node.current_dir(PACKAGE));
    source.until_noted("open");
    source
}

/// A cluster of one, and the flag that gives each of its gateways the same port.
fn cluster() -> (Cluster, String) {
    let cluster = Cluster::start(1, &[]);
    let port = (cluster.ports.base + 40).to_string();
    (cluster, port)
}

#[test]
fn an_event_source_from_the_end_misses_nothing_if_cut_before_its_first_event() {
    if !has_event_source() {
        return;
    }
    let (cluster, port) = cluster();
    // The empty log has no position before its end.
    for _ in 0..2 {
        let (gateway, site) = Site::gateway(&cluster, &["--listen", &port]);
        let source = event_source(&site, "from=end");
        drop(gateway);
        cluster.submit(0, "meanwhile\n");
        let _gateway = Site::gateway(&cluster, &["--listen", &port]);
        eventually("it reconnects", || {
            (source.stderr().matches("open").count() > 1).then_some(())
        });
        cluster.submit(0, "after\n");
        assert_eq!(source.until_printed("after\n"), "meanwhile\nafter\n");
    }
}

#[test]
fn an_event_source_outlasts_a_gateway_that_reaches_no_replica() {
    if !has_event_source() {
        return;
    }
    let (mut cluster, port) = cluster();
    let (gateway, site) = Site::gateway(&cluster, &["--listen", &port]);
    let mut source = event_source(&site, "from=0");
    cluster.submit(0, "before\n");
    source.until_printed("before\n");
    cluster.kill(0);
    drop(gateway);
    let _gateway = Site::gateway(&cluster, &["--listen", &port]);
    eventually("it is told why", || {
        assert!(source.is_running());
        source.stderr().contains("too few replicas").then_some(())
    });
    cluster.spawn(0, &[]);
    cluster.submit(0, "after\n");
    assert_eq!(source.until_printed("after\n"), "before\nafter\n");
}

#[test]
fn a_stream_from_the_end_opens_only_once_a_gateway_knows_the_end() {
    let mut cluster = Cluster::init(1, &[]);
    let (_gateway, site) = Site::gateway(&cluster, &[]);
    let opening = std::thread::spawn(move || {
        let stream = site.stream("from=end", "Accept: text/event-stream\r\n");
        stream.lines().next().unwrap().unwrap()
    });
    std::thread::sleep(Duration::from_millis(500));
    cluster.spawn(0, &[]);
    assert_eq!(opening.join().unwrap(), "event: start");
}

#[test]
fn an_event_source_stops_at_its_limit_however_often_it_reconnects() {
    if !has_event_source() {
        return;
    }
    let (cluster, port) = cluster();
    cluster.submit(0, "0\n");
    let (gateway, site) = Site::gateway(&cluster, &["--listen", &port]);
    let cases = [
        ("from=1&limit=2", "1\n2\n"),
        ("from=end&limit=2", "1\n2\n"),
        ("limit=3", "0\n1\n2\n"),
    ];
    let sources = cases.map(|(query, _)| event_source(&site, query));
    cluster.submit(0, "1\n");
    for source in &sources {
        source.until_printed("1\n");
    }
    drop(gateway);
    cluster.submit(0, "2\n3\n4\n");
    let _gateway = Site::gateway(&cluster, &["--listen", &port]);
    for (mut source, (query, expected)) in sources.into_iter().zip(cases) {
        eventually("it stops", || {
            (!source.is_running() || source.stdout().contains('3')).then_some(())
        });
        assert_eq!(source.stdout(), expected, "{query}");
    }
}
