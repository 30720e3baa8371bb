use super::*;

/// A machine as sysfs shows it, from each CPU's sibling list and node.
fn machine(cpus: usize, describe: impl Fn(usize) -> (String, usize)) -> Vec<Cpu> {
    let sysfs = tempfile::tempdir().unwrap();
    let read = |id| {
        let (siblings, node) = describe(id);
        let directory = sysfs.path().join(format!("cpu{id}"));
        std::fs::create_dir_all(directory.join("topology")).unwrap();
        std::fs::create_dir(directory.join(format!("node{node}"))).unwrap();
        std::fs::write(
            directory.join("topology/thread_siblings_list"),
            siblings + "\n",
        )
        .unwrap();
        topology::read(sysfs.path(), id)
    };
    (0..cpus).map(read).collect()
}

fn without_smt(cpus: usize) -> Vec<Cpu> {
    machine(cpus, |id| (id.to_string(), 0))
}

/// Second threads are numbered after all first threads, as on most servers.
fn server(cpus: usize, nodes: usize) -> Vec<Cpu> {
    let cores = cpus / 2;
    machine(cpus, |id| {
        (
            format!("{},{}", id % cores, id % cores + cores),
            id % cores * nodes / cores,
        )
    })
}

/// The threads of a core are neighbours, as in many virtual machines.
fn paired(cpus: usize) -> Vec<Cpu> {
    machine(cpus, |id| (format!("{}-{}", id & !1, id | 1), 0))
}

fn auto(cpus: &[Cpu]) -> String {
    CoreMap::place(cpus, cpus.len()).to_string()
}

#[test]
fn small_machines_share_executors() {
    assert_eq!(
        auto(&without_smt(1)),
        "network=0,verify=0,agreement=0,storage=0"
    );
    assert_eq!(
        auto(&without_smt(2)),
        "network=0,verify=1,agreement=1,storage=1"
    );
    assert_eq!(
        auto(&without_smt(3)),
        "network=0,verify=1,agreement=2,storage=2"
    );
    assert_eq!(
        auto(&without_smt(4)),
        "network=3,verify=2,agreement=0,storage=1"
    );
}

#[test]
fn the_agreement_roles_sibling_stays_idle_on_large_machines() {
    assert_eq!(
        auto(&paired(8)),
        "network=3,5-7,verify=4,agreement=0,storage=2"
    );
    assert_eq!(
        auto(&server(16, 1)),
        "network=6-7,9-15,verify=2-5,agreement=0,storage=1"
    );
}

#[test]
fn a_cgroup_limit_is_spent_on_whole_cores() {
    let map = CoreMap::place(&paired(16), 4);
    assert_eq!(map.to_string(), "network=6,verify=4,agreement=0,storage=2");
}

#[test]
fn a_node_that_is_large_enough_holds_the_whole_replica() {
    let cpus = server(64, 2);
    let map = CoreMap::place(&cpus, 64);
    assert_eq!(map.cpus().len(), 2 + AUTO_VERIFY_MAX + AUTO_NETWORK_MAX);
    assert!(map.cpus().iter().all(|&id| cpus[id].node == 0));
}

#[test]
fn an_affinity_mask_mostly_on_the_second_node_starts_there() {
    let cpus: Vec<_> = server(32, 2)
        .into_iter()
        .filter(|cpu| (6..14).contains(&cpu.id))
        .collect();
    assert_eq!(
        auto(&cpus),
        "network=6-7,12-13,verify=10-11,agreement=8,storage=9"
    );
}

#[test]
fn every_automatic_map_reads_back_and_keeps_to_its_limit() {
    for count in [2, 4, 6, 8, 12, 16, 24, 32, 48, 64] {
        for cpus in [
            without_smt(count),
            paired(count),
            server(count, 1),
            server(count, 2),
        ] {
            for limit in 1..=count {
                let map = CoreMap::place(&cpus, limit);
                assert!(map.cpus().len() <= limit);
                assert_eq!(map.is_pinned(), limit == count);
                let text = map.to_string();
                assert_eq!(CoreMap::parse(&text).unwrap().to_string(), text);
            }
        }
    }
}

#[test]
fn a_wrong_map_is_refused_by_its_fault() {
    for (text, problem) in [
        ("", "it does not start with a role"),
        ("netwrk=0", "there is no role \"netwrk\""),
        ("network=0,verify=0,agreement=0", "storage has no CPU"),
        ("network=0,network=1", "network is given twice"),
        ("network=3-1", "\"3-1\" is not a CPU or a range of CPUs"),
        (
            "network=0-99999999999",
            "\"0-99999999999\" is not a CPU or a range of CPUs",
        ),
        (
            "network=0,verify=0,agreement=0-1,storage=0",
            "agreement and storage each take one CPU",
        ),
    ] {
        assert_eq!(CoreMap::parse(text), Err(problem.to_string()));
    }
}
