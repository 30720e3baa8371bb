//! Behind Debian's nginx, with nothing but `proxy_pass`.

use std::process::Command;

use rustix::process::Signal;

use crate::events::{event_source, has_event_source};
use crate::examples::{example, installed_examples};
use crate::harness::{Cluster, Process, can, is_installed};
use crate::web::{Site, bearer, dial};

/// Passes a port of its own to the HTTP port of replica 0.
fn nginx(cluster: &Cluster, scheme: &str) -> Option<(Process, Site)> {
    if !["nginx", "curl"].iter().all(|it| can(it, is_installed(it))) {
        return None;
    }
    let (port, upstream) = (cluster.ports.base + 41, Site::replica(cluster, 0).port);
    let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}}
         http {{ access_log off; {paths} server {{
             listen 127.0.0.1:{port};
             location / {{ proxy_pass {scheme}://127.0.0.1:{upstream}; }}
         }} }}"
    );
    let config = cluster.file("nginx.conf", config);
    let flags = ["-e", "stderr", "-p", &cluster.path(""), "-c", &config];
    let process = Process::spawn(Command::new("nginx").args(flags));
    dial(port);
    let bearer = bearer(cluster);
    Some((process, Site { port, bearer }))
}

fn curl_lines(site: &Site, query: &str) -> Process {
    let url = format!("http://127.0.0.1:{}/v1/log?follow=true&{query}", site.port);
    let mut curl = Command::new("curl");
    curl.args(["-sSNf", "--noproxy", "*", &url, "-H", site.bearer.trim()]);
    Process::spawn(curl.args(["-H", "Accept: application/x-lines"]))
}

fn streams_flow_and_no_cut_looks_like_an_end(mut cluster: Cluster, scheme: &str) {
    let Some((_nginx, site)) = nginx(&cluster, scheme) else {
        return;
    };
    for (signal, position) in [Signal::TERM, Signal::KILL].into_iter().zip(0..) {
        cluster.spawn(0, &[]);
        cluster.until_logged(0, "serving HTTP");
        let posted = site.ask("POST /v1/transactions", "", "line");
        assert_eq!(posted.status, 200, "{}", posted.body);
        let follow = |limit| curl_lines(&site, &format!("from={position}{limit}"));
        assert_eq!(follow("&limit=1").succeed(), "line\n");
        let mut streams = vec![follow("")];
        // nginx takes any end of a TLS connection for a proper one, and a killed process says no more.
        if (scheme, signal) != ("https", Signal::KILL) {
            streams.push(follow("&limit=2"));
        }
        for stream in &streams {
            stream.until_printed("line\n");
        }
        cluster.replica(0).signal(signal);
        for stream in streams {
            const PARTIAL_FILE: i32 = 18;
            assert_eq!(stream.finish().code, Some(PARTIAL_FILE), "{signal:?}");
        }
    }
}

#[test]
fn behind_nginx_streams_flow_and_no_cut_looks_like_an_end() {
    streams_flow_and_no_cut_looks_like_an_end(Cluster::init(1, &[]), "http");
}

#[test]
fn nginx_reaches_a_replica_over_tls_and_no_cut_looks_like_an_end() {
    let cluster = Cluster::init(1, &[]);
    cluster.listen_for_https(0);
    streams_flow_and_no_cut_looks_like_an_end(cluster, "https");
}

#[test]
fn behind_nginx_an_event_source_opens_on_a_quiet_log() {
    let cluster = Cluster::start(1, &[]);
    let Some((_nginx, site)) = nginx(&cluster, "http").filter(|_| has_event_source()) else {
        return;
    };
    cluster.until_logged(0, "serving HTTP");
    let source = event_source(&site, "from=0");
    cluster.submit(0, "first\n");
    source.until_printed("first\n");
}

#[test]
fn both_examples_outlast_a_502_from_nginx() {
    for program in installed_examples() {
        let mut cluster = Cluster::init(1, &[]);
        let Some((_nginx, site)) = nginx(&cluster, "http") else {
            return;
        };
        let follower = example(program, &site, &["follow", &cluster.path("position"), "1"]);
        let submitter = example(program, &site, &["submit"]).feed("once\n");
        follower.until_noted("502");
        submitter.until_noted("502");
        cluster.spawn(0, &[]);
        submitter.succeed();
        assert_eq!(follower.succeed(), "once\n");
    }
}
