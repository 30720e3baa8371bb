//! The Python and JavaScript programs in `examples/`, through a gateway.

use std::fs;
use std::process::Command;

use crate::harness::{Cluster, Process, can, eventually, is_installed, lines};
use crate::web::Site;

fn submits_in_bulk_and_resumes(program: &str, script: &str) {
    if !can(program, is_installed(program)) {
        return;
    }
    let mut cluster = Cluster::start(4, &[]);
    let port = (cluster.ports.base + 40).to_string();
    let (url, state) = (format!("http://127.0.0.1:{port}"), cluster.path("position"));
    let token = fs::read_to_string(cluster.path("http.token")).unwrap();
    let run = |token: &str, arguments: &[&str]| {
        let mut command = Command::new(program);
        command.arg(format!(
            "{}/../../examples/{script}",
            env!("CARGO_MANIFEST_DIR")
        ));
        Process::spawn(
            command
                .args(arguments)
                .env("ALEA_URL", &url)
                .env("ALEA_TOKEN", token),
        )
    };
    let until_saved = |position: usize| {
        eventually("the follower saves its position", || {
            (fs::read_to_string(&state).ok()?.trim() == position.to_string()).then_some(())
        })
    };
    // The shortest lines grow most as a batch.
    let parts = [
        lines("first", 30_000),
        "x\n".repeat(400_000),
        lines("third", 30_000),
    ];
    let gateway = Site::gateway(&cluster, &["--listen", &port]);
    let follower = run(&token, &["follow", &state]);
    let answers = run(&token, &["submit"]).feed(&*parts[0]).succeed();
    assert!((2..20).contains(&answers.lines().count()), "{answers}");
    until_saved(30_000);

    // Both outlast a restart of the gateway.
    drop(gateway);
    let submitter = run(&token, &["submit"]).feed(&*parts[1]);
    eventually("it tries again", || {
        submitter.stderr().contains("trying again").then_some(())
    });
    let _gateway = Site::gateway(&cluster, &["--listen", &port]);
    submitter.succeed();
    until_saved(430_000);
    assert!(follower.stdout() == parts[..2].concat());

    // A new follower goes on where the killed one was.
    drop(follower);
    run(&token, &["submit"]).feed(&*parts[2]).succeed();
    assert!(run(&token, &["follow", &state, "460000"]).succeed() == parts[2]);

    run(&token, &["submit", "8"])
        .feed("same\n".repeat(300_000))
        .succeed();
    let refused = run("not-the-right-token", &["submit"])
        .feed("never\n")
        .finish();
    assert!(
        refused.code == Some(1) && refused.stderr.contains("401"),
        "{refused:?}"
    );
    cluster.assert_logs(&(parts.concat() + &"same\n".repeat(300_000)));
}

#[test]
fn the_python_example_submits_in_bulk_and_resumes() {
    submits_in_bulk_and_resumes("python3", "python/alea.py");
}

#[test]
fn the_javascript_example_submits_in_bulk_and_resumes() {
    submits_in_bulk_and_resumes("node", "javascript/alea.mjs");
}
