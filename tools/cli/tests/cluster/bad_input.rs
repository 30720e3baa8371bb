//! Wrong files, flags and connections get one clear error, and disturb nothing.

use std::fs;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::process::Command;

use rand::prelude::*;

use crate::harness::{Cluster, Process, alea, eventually, lines};

#[test]
fn wrong_usage_exits_2_with_a_short_error() {
    let cluster = Cluster::init(4, &[]);
    alea(&["submit"]).fail(2, &["--config"]);
    alea(&["bench", "--replicas", "0"]).fail(2, &["1 to 128"]);
    alea(&["bench", "--duraton", "1"]).fail(2, &["--duration"]);
    alea(&["bench", "--crash", "2"]).fail(2, &["tolerates 1"]);
    alea(&["bench", "--protocol", "raft"]).fail(2, &["alea"]);
    alea(&["init", "--dir", &cluster.path("")]).fail(2, &["never overwritten"]);
    alea(&["local", "--dir", &cluster.path(""), "--replicas", "5"]).fail(2, &["4 replicas"]);
    cluster
        .client("tail", &["--replica", "4"])
        .fail(2, &["no replica 4"]);
    cluster
        .client("submit", &["--timeout", "nan"])
        .fail(2, &["seconds"]);
    cluster
        .client("submit", &[&cluster.path("absent.txt")])
        .fail(2, &["absent.txt"]);
}

#[test]
fn a_wrong_config_key_or_core_map_is_named() {
    let (cluster, other) = (Cluster::init(4, &[]), Cluster::init(4, &[]));
    alea(&["run", "--config", &cluster.path("absent.toml")]).fail(2, &["absent.toml"]);
    alea(&["status", "--config", &cluster.path("cluster.toml")]).fail(2, &["client.toml"]);
    cluster
        .run(0, &["--cores", "netwrok=0"])
        .fail(2, &["netwrok"]);
    cluster
        .run(
            0,
            &[
                "--cores",
                "network=999,verify=999,agreement=999,storage=999",
            ],
        )
        .fail(2, &["999"]);

    let config = fs::read_to_string(cluster.path("replica-1/replica.toml")).unwrap();
    cluster.file(
        "replica-1/replica.toml",
        config.replace("batch_size", "batchsize"),
    );
    cluster
        .run(1, &[])
        .fail(2, &["`batchsize`", "`batch_size`"]);
    fs::copy(
        other.path("replica-2/replica.key"),
        cluster.path("replica-2/replica.key"),
    )
    .unwrap();
    cluster
        .run(2, &[])
        .fail(2, &["replica.key", "do not match"]);
    fs::remove_dir_all(cluster.path("replica-3/data")).unwrap();
    cluster.run(3, &[]).fail(2, &["missing", "--rejoin"]);
}

#[test]
fn an_occupied_port_or_data_directory_is_named() {
    let mut cluster = Cluster::init(1, &[]);
    let port = cluster.ports.base + 1;
    let squatter = eventually("the port is free", || {
        TcpListener::bind(("127.0.0.1", port)).ok()
    });
    cluster.run(0, &[]).fail(1, &[&port.to_string(), "in use"]);
    drop(squatter);
    cluster.spawn(0, &[]);
    cluster.until_up();
    cluster.run(0, &[]).fail(1, &["data directory", "in use"]);
    cluster
        .client("submit", &[])
        .feed("undisturbed\n")
        .succeed();
    cluster.assert_logs("undisturbed\n");
}

#[test]
fn blocked_io_uring_is_named() {
    let cluster = Cluster::init(1, &[]);
    let instruction = |code: u32, k, jf| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    // What Docker's default profile does: io_uring_setup fails with EPERM.
    let mut filter = [
        instruction(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        instruction(
            libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K,
            libc::SYS_io_uring_setup as u32,
            1,
        ),
        instruction(
            libc::BPF_RET | libc::BPF_K,
            libc::SECCOMP_RET_ERRNO | libc::EPERM as u32,
            0,
        ),
        instruction(libc::BPF_RET | libc::BPF_K, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let confine = move || {
        rustix::thread::set_no_new_privs(true)?;
        let program = libc::sock_fprog {
            len: filter.len() as u16,
            filter: filter.as_mut_ptr(),
        };
        // SAFETY: `program` points at `filter`, and both outlive the call.
        match unsafe {
            libc::prctl(
                libc::PR_SET_SECCOMP,
                libc::c_ulong::from(libc::SECCOMP_MODE_FILTER),
                &program,
            )
        } {
            0 => Ok(()),
            _ => Err(std::io::Error::last_os_error()),
        }
    };
    let mut command = Command::new(env!("CARGO_BIN_EXE_alea"));
    command.args(["run", "--config", &cluster.path("replica-0/replica.toml")]);
    // SAFETY: between fork and exec the closure makes two system calls and allocates nothing.
    unsafe { command.pre_exec(confine) };
    Process::spawn(&mut command).fail(1, &["io_uring is blocked", "seccomp"]);
}

#[test]
fn strangers_and_garbage_disturb_nobody() {
    let mut cluster = Cluster::start(4, &[]);
    let input = lines("honest", 20_000);
    let mut noise = vec![0; 20_000];
    StdRng::seed_from_u64(1).fill_bytes(&mut noise);
    let mut open = Vec::new();
    for port in (0..4).flat_map(|id| [0, 1].map(|offset| cluster.ports.base + 3 * id + offset)) {
        for garbage in [
            &b""[..],
            b"GET / HTTP/1.1\r\n\r\n",
            b"\x16\x03\x01\x3f\xff\x01",
            &noise,
        ] {
            let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
            // The replica may hang up before it has read everything.
            let _ = stream.write_all(garbage);
            open.push(stream);
        }
    }
    // A client that knows the replicas' public keys, but is not on their list.
    let stranger = Cluster::init(1, &[]);
    let halves = |cluster: &Cluster| {
        let text = fs::read_to_string(cluster.path("cluster.toml")).unwrap();
        text.split("[[clients]]")
            .map(String::from)
            .collect::<Vec<_>>()
    };
    stranger.file(
        "cluster.toml",
        format!("{}[[clients]]{}", halves(&cluster)[0], halves(&stranger)[1]),
    );
    let intruder = stranger
        .client("submit", &["--timeout", "2"])
        .feed("intruder\n");
    cluster.client("submit", &[]).feed(input.as_str()).succeed();
    intruder.fail(1, &["0 of 4"]);
    stranger
        .client("status", &[])
        .fail(1, &["does not accept this client's key"]);
    cluster.assert_logs(&input);
}

#[test]
fn an_oversized_transaction_is_refused_with_its_line_and_the_limit() {
    let mut cluster = Cluster::start(4, &[]);
    let largest = format!("{}\n", "x".repeat(1 << 20));
    let input = format!("{largest}\ny{largest}after\n");
    cluster
        .client("submit", &[&cluster.file("input", &input)])
        .fail(2, &["line 3", "1048576", "Nothing was submitted"]);
    cluster
        .client("submit", &[])
        .feed(input)
        .fail(2, &["line 3", "1048576", "1 transaction"]);
    cluster.assert_logs(&largest);
}

#[test]
fn a_full_replica_pushes_back_and_drops_nothing() {
    let mut cluster = Cluster::init(4, &[]);
    (0..2).for_each(|id| cluster.spawn(id, &[]));
    cluster.until_up();
    // Far more than a client and two replicas will hold while nothing can be ordered.
    let input: String = (0..1000)
        .map(|number| format!("{number:0>60000}\n").repeat(2))
        .collect();
    let mut submit = cluster.client("submit", &["--timeout", "100"]);
    let (mut stdin, bytes) = (submit.stdin(), input.clone());
    let feeder = std::thread::spawn(move || stdin.write_all(bytes.as_bytes()).unwrap());
    eventually("a replica holds requests", || {
        let holds =
            |id: usize| cluster.status()[id]["counters"]["waiting_bytes"].as_u64() > Some(0);
        (0..2).any(holds).then_some(())
    });
    assert!(!feeder.is_finished());
    (2..4).for_each(|id| cluster.spawn(id, &[]));
    submit.succeed();
    cluster.assert_logs(&input);
}

#[test]
fn files_and_configs_saved_on_windows_work() {
    let utf16 = |text: &str| {
        format!("\u{feff}{text}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<u8>>()
    };
    let mut cluster = Cluster::init(1, &[]);
    for name in ["cluster.toml", "client.toml", "replica-0/replica.toml"] {
        cluster.file(
            name,
            utf16(
                &fs::read_to_string(cluster.path(name))
                    .unwrap()
                    .replace('\n', "\r\n"),
            ),
        );
    }
    cluster.spawn(0, &[]);
    let inputs = [
        b"one\ntwo\n".to_vec(),
        b"one\r\n\r\ntwo".to_vec(),
        "\u{feff}one\r\ntwo\r\n".into(),
        utf16("one\r\ntwo\r\n"),
    ];
    for input in &inputs {
        cluster
            .client("submit", &[&cluster.file("input", input)])
            .succeed();
    }
    cluster
        .client("submit", &[])
        .feed(&inputs[3][2..])
        .fail(2, &["UTF-16"]);
    cluster.assert_logs(&"one\ntwo\n".repeat(4));
}
