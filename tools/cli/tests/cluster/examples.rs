//! The Python and JavaScript programs in `examples/`, through a gateway.

use std::fs;
use std::io::Write;
use std::process::Command;

use crate::harness::{Cluster, Process, can, eventually, is_installed, lines, long_lines};
use crate::web::Site;

/// An interpreter, and its script.
type Program = (&'static str, &'static str);

const EXAMPLES: [Program; 2] = [
    ("python3", "python/alea.py"),
    ("node", "javascript/alea.mjs"),
];

pub fn installed_examples() -> impl Iterator<Item = Program> {
    (EXAMPLES.into_iter()).filter(|(program, _)| can(program, is_installed(program)))
}

pub fn example((program, script): Program, site: &Site, arguments: &[&str]) -> Process {
    let script = format!("{}/../../examples/{script}", env!("CARGO_MANIFEST_DIR"));
    let mut command = Command::new(program);
    command.env("ALEA_URL", format!("http://127.0.0.1:{}", site.port));
    command.env("ALEA_TOKEN", site.bearer.rsplit(' ').next().unwrap());
    Process::spawn(
        command
            .env_remove("PYTHONUNBUFFERED")
            .arg(script)
            .args(arguments),
    )
}

fn submits_in_bulk_and_resumes(program: Program) {
    if !can(program.0, is_installed(program.0)) {
        return;
    }
    let mut cluster = Cluster::start(4, &[]);
    let (port, state) = (
        (cluster.ports.base + 40).to_string(),
        cluster.path("position"),
    );
    let (gateway, site) = Site::gateway(&cluster, &["--listen", &port]);
    let run = |arguments: &[&str]| example(program, &site, arguments);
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
    let follower = run(&["follow", &state]);
    let answers = run(&["submit"]).feed(&*parts[0]).succeed();
    assert!((2..20).contains(&answers.lines().count()), "{answers}");
    until_saved(30_000);

    // Both outlast a restart of the gateway.
    drop(gateway);
    let submitter = run(&["submit"]).feed(&*parts[1]);
    submitter.until_noted("trying again");
    let _gateway = Site::gateway(&cluster, &["--listen", &port]);
    submitter.succeed();
    until_saved(430_000);
    assert!(follower.stdout() == parts[..2].concat());

    // A new follower goes on where the killed one was.
    drop(follower);
    run(&["submit"]).feed(&*parts[2]).succeed();
    assert!(run(&["follow", &state, "460000"]).succeed() == parts[2]);

    run(&["submit", "8"])
        .feed("same\n".repeat(300_000))
        .succeed();
    let bearer = "not-the-right-token".into();
    let refused = example(program, &Site { bearer, ..site }, &["submit"])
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
    submits_in_bulk_and_resumes(EXAMPLES[0]);
}

#[test]
fn the_javascript_example_submits_in_bulk_and_resumes() {
    submits_in_bulk_and_resumes(EXAMPLES[1]);
}

#[test]
fn both_examples_submit_each_line_of_an_open_pipe_promptly() {
    for program in installed_examples() {
        let mut cluster = Cluster::start(1, &[]);
        let mut submitter = example(program, &Site::replica(&cluster, 0), &["submit"]);
        let mut pipe = submitter.stdin();
        pipe.write_all(b"first\nsec").unwrap();
        submitter.until_printed(r#""position":0"#);
        pipe.write_all(b"ond\n").unwrap();
        submitter.until_printed(r#""position":1"#);
        let last = lines("short", 2000) + &long_lines("long", 2, 1_000_000) + "unended";
        pipe.write_all(last.as_bytes()).unwrap();
        drop(pipe);
        submitter.succeed();
        cluster.assert_logs(&format!("first\nsecond\n{last}\n"));
    }
}

#[test]
fn both_examples_first_follow_a_pruned_log_from_its_oldest_position() {
    let mut cluster = Cluster::start(1, &["--retention-bytes", "256KiB"]);
    let log = long_lines("line", 40, 50_000);
    for line in log.split_inclusive('\n') {
        cluster.submit(0, line);
    }
    cluster.until("it prunes", |status| status["oldest"].as_u64() > Some(0));
    let site = Site::replica(&cluster, 0);
    for program in installed_examples() {
        let state = cluster.path(program.0);
        let printed = example(program, &site, &["follow", &state, "40"]).succeed();
        assert!(!printed.is_empty() && log.ends_with(&printed));
        assert_eq!(fs::read_to_string(&state).unwrap().trim(), "40");
        // A follower that has a position never skips.
        let state = cluster.file("behind", "0\n");
        let refused = example(program, &site, &["follow", &state]).finish();
        assert!(refused.code == Some(1) && refused.stderr.contains("410"));
    }
}
