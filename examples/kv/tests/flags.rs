//! The example's command line.

#[path = "../../../engine/node/tests/watchdog/mod.rs"]
mod watchdog;

use alea_config::{Deal, Layout};
use alea_wire::MemberId;
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{Command, Stdio};

#[test]
fn it_takes_the_flag_that_it_asks_for_after_a_lost_disk() {
    let _watchdog = watchdog::Watchdog::start();
    let is_free =
        |base: &u16| (*base..base + 2).all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok());
    let mut deal = Deal::default();
    deal.base_port = (9_900..10_000).step_by(4).find(is_free).unwrap();
    for form in [&["--config", "FILE"][..], &["FILE", "0"]] {
        let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        deal.write(&directory).unwrap();
        let path = Layout::new(directory.path()).replica(MemberId(0));
        let mut command = Command::new(env!("CARGO_BIN_EXE_alea-kv"));
        command.args(
            form.iter()
                .map(|it| it.replace("FILE", path.to_str().unwrap())),
        );
        let refusal = command.output().unwrap();
        assert!(
            String::from_utf8_lossy(&refusal.stderr).contains("start it with --rejoin"),
            "{refusal:?}"
        );

        let mut replica = command
            .arg("--rejoin")
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut log = BufReader::new(replica.stderr.take().unwrap()).lines();
        let serves = log.any(|line| line.unwrap().contains("serving"));
        replica.kill().unwrap();
        replica.wait().unwrap();
        assert!(serves);
    }
}
