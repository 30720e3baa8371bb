//! What the tests of changing members share: the operators' steps, and a load that spans them.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use serde_json::Value;

use crate::harness::{Cluster, Process, alea, eventually};

impl Cluster {
    /// Runs `alea member new` for the replica that is to get `id`. Returns its member.toml.
    pub fn make_member(&mut self, id: usize) -> String {
        let (home, port) = (format!("replica-{id}"), self.ports.base + 3 * id as u16);
        let (cluster, dir, port) = (
            self.path("cluster.toml"),
            self.path(&home),
            port.to_string(),
        );
        let arguments = ["member", "new", "--cluster", &cluster, "--dir", &dir];
        alea(&[&arguments[..], &["--host", "127.0.0.1", "--port", &port]].concat()).succeed();
        self.make_room(id + 1);
        self.path(&format!("{home}/member.toml"))
    }

    /// The same, and starts it.
    pub fn start_member(&mut self, id: usize) -> String {
        let file = self.make_member(id);
        self.spawn(id, &[]);
        file
    }

    pub fn vote(&self, id: usize, flags: &[&str]) -> Process {
        let config = self.path(&format!("replica-{id}/replica.toml"));
        alea(
            &[
                &["member", "vote", "--config", &config, "--timeout", "100"],
                flags,
            ]
            .concat(),
        )
    }

    /// `alea member list --json`.
    pub fn members(&self) -> Value {
        let config = self.path("client.toml");
        let list = alea(&[
            "member",
            "list",
            "--json",
            "--timeout",
            "60",
            "--config",
            &config,
        ]);
        serde_json::from_str(&list.succeed()).unwrap()
    }

    /// Has `voters` vote alike, and waits for the next epoch. Returns its members.
    #[track_caller]
    pub fn change(&self, voters: &[usize], flags: &[&str]) -> Vec<u64> {
        let next = self.members()["epoch"].as_u64().unwrap() + 1;
        for &id in voters {
            self.vote(id, flags).succeed();
        }
        self.until_epoch(next)
    }

    #[track_caller]
    pub fn until_epoch(&self, epoch: u64) -> Vec<u64> {
        let list = eventually("the epoch begins", || {
            Some(self.members()).filter(|it| it["epoch"] == epoch)
        });
        let members = list["members"].as_array().unwrap();
        members
            .iter()
            .map(|it| it["id"].as_u64().unwrap())
            .collect()
    }

    /// Waits until replica `id` has turned its log to `epoch`, and put its share in place.
    #[track_caller]
    pub fn until_in_epoch(&self, id: usize, epoch: u64) {
        let path = self.path(&format!("replica-{id}/replica.key"));
        eventually("it is in that epoch", || {
            let keys = std::fs::read_to_string(&path).unwrap();
            keys.contains(&format!("epoch = {epoch}\n")).then_some(())
        });
    }

    /// Asserts that replica `id` says that it was removed, and exits 0.
    #[track_caller]
    pub fn see_off(&mut self, id: usize) {
        let finished = self.disown(id).finish();
        assert_eq!(finished.code, Some(0), "{}", finished.stderr);
        assert!(
            finished.stderr.contains("was removed from the cluster"),
            "{}",
            finished.stderr
        );
    }
}

/// One client that submits numbered lines without a pause, and one that follows the log.
pub struct Load {
    submit: Process,
    tail: Process,
    is_over: Arc<AtomicBool>,
    feeder: JoinHandle<String>,
}

impl Load {
    pub fn start(cluster: &Cluster, flags: &[&str]) -> Self {
        let mut submit = cluster.client("submit", &[&["--timeout", "100"], flags].concat());
        let (mut input, is_over) = (submit.stdin(), Arc::new(AtomicBool::new(false)));
        let is_done = is_over.clone();
        let feeder = std::thread::spawn(move || {
            let (mut sent, mut numbers) = (String::new(), 0..);
            while !is_done.load(Relaxed) {
                let lines =
                    String::from_iter(numbers.by_ref().take(10).map(|n| format!("line {n}\n")));
                input.write_all(lines.as_bytes()).unwrap();
                sent += &lines;
                std::thread::sleep(Duration::from_millis(5));
            }
            sent
        });
        let load = Self {
            submit,
            tail: cluster.client("tail", &["--follow"]),
            is_over,
            feeder,
        };
        load.until_it_moves();
        load
    }

    /// Waits until the follower has read more.
    #[track_caller]
    pub fn until_it_moves(&self) {
        let read = || self.tail.stdout().lines().count();
        let before = read();
        eventually("the log grows", || (read() > before + 100).then_some(()));
    }

    /// Asserts that all was confirmed, and read once and in order. Returns it.
    #[track_caller]
    pub fn finish(mut self) -> String {
        self.until_it_moves();
        self.is_over.store(true, Relaxed);
        let sent = self.feeder.join().unwrap();
        self.submit.succeed();
        let tail = &mut self.tail;
        eventually("the follower has read all", || {
            assert!(tail.is_running());
            (tail.stdout().len() >= sent.len()).then_some(())
        });
        assert!(tail.stdout() == sent, "the log differs from what was sent");
        sent
    }
}
