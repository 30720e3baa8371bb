//! `auto` on the topologies of real machines, read from a sysfs tree.
//!
//! All but the first are facts from the sysfs snapshots in hwloc's test suite
//! (github.com/open-mpi/hwloc at 3b37b024a, `tests/hwloc/linux`), under their names there. The tree
//! has the layout of a current kernel, also where the snapshot is older than that.

use super::*;
use std::fs;

/// Lists of CPUs are in the kernel's notation, and `0-12:4` is every fourth.
#[derive(Clone, Copy)]
struct Machine {
    name: &'static str,
    /// The threads of each core that has more than one online.
    siblings: &'static str,
    /// Each node's number and CPUs, offline ones included. Empty for a kernel without NUMA.
    nodes: &'static [(usize, &'static str)],
    online: &'static str,
    /// `cpu_capacity`, where the kernel gives it.
    capacities: &'static [(usize, &'static str)],
}

const PLAIN: Machine = Machine {
    name: "",
    siblings: "",
    nodes: &[],
    online: "",
    capacities: &[],
};

const EPYC_GUEST: Machine = Machine {
    name: "a virtual machine with two AMD EPYC vCPUs",
    nodes: &[(0, "0-1")],
    online: "0-1",
    ..PLAIN
};

/// One core with two threads, and no NUMA.
const XEON_ONE_CORE: Machine = Machine {
    name: "2i386-2t-hugepagesizecount",
    siblings: "0-1",
    online: "0-1",
    ..PLAIN
};

/// Adjacent siblings.
const ITANIUM: Machine = Machine {
    name: "8ia64-2s2c2t",
    siblings: "0-1 2-3 4-5 6-7",
    nodes: &[(0, "0-7")],
    online: "0-7",
    ..PLAIN
};

/// One core is offline, and one thread each of two others.
const XEON_PARTLY_OFFLINE: Machine = Machine {
    name: "16em64t-4s2c2t-offlines",
    siblings: "0,8 1,9 3,11 4,12 7,15",
    nodes: &[(0, "0-15")],
    online: "0-1,3-4,6-12,15",
    ..PLAIN
};

/// Six cores with two threads, and eight slower ones with one.
const CORE_I7_1370P: Machine = Machine {
    name: "20em64t-hybrid-1p6c2t+2ca4co1t",
    siblings: "0-1 2-3 4-5 6-7 8-9 10-11",
    nodes: &[(0, "0-19")],
    online: "0-19",
    ..PLAIN
};

/// The slow cores have the lowest numbers.
const NVIDIA_GB10: Machine = Machine {
    name: "nvidia-dgx-gb10",
    nodes: &[(0, "0-19")],
    online: "0-19",
    capacities: &[
        (718, "0-4"),
        (997, "5-9"),
        (731, "10-14"),
        (1017, "15-18"),
        (1024, "19"),
    ],
    ..PLAIN
};

/// The nodes alternate, and CPU 0 is offline.
const XEON_E5_2680_V3: Machine = Machine {
    name: "offline-cpu0-node0",
    nodes: &[(0, "0-22:2"), (1, "1-23:2")],
    online: "4-20",
    ..PLAIN
};

/// Second threads are numbered after all first threads.
const XEON_SILVER_4108: Machine = Machine {
    name: "32intel64-2p8co2t+8ve",
    siblings: "0,16 1,17 2,18 3,19 4,20 5,21 6,22 7,23 \
               8,24 9,25 10,26 11,27 12,28 13,29 14,30 15,31",
    nodes: &[(0, "0-7,16-23"), (1, "8-15,24-31")],
    online: "0-31",
    ..PLAIN
};

/// Four threads a core, and gaps in the numbers of both CPUs and nodes.
const POWER9: Machine = Machine {
    name: "nvidiagpunumanodes",
    siblings: "0-3 4-7 8-11 12-15 88-91 92-95 96-99 100-103",
    nodes: &[(0, "0-87"), (8, "88-175")],
    online: "0-15,88-103",
    ..PLAIN
};

/// Four nodes, interleaved.
const XEON_E7_4870: Machine = Machine {
    name: "40intel64-4n10c+pci-conflicts",
    nodes: &[(0, "0-36:4"), (1, "1-37:4"), (2, "2-38:4"), (3, "3-39:4")],
    online: "0-39",
    ..PLAIN
};

/// Four sockets of two nodes each.
const OPTERON_6276: Machine = Machine {
    name: "64amd64-4s2n4ca2co",
    siblings: "0-1 2-3 4-5 6-7 8-9 10-11 12-13 14-15 16-17 18-19 20-21 22-23 24-25 26-27 28-29 \
               30-31 32-33 34-35 36-37 38-39 40-41 42-43 44-45 46-47 48-49 50-51 52-53 54-55 \
               56-57 58-59 60-61 62-63",
    nodes: &[
        (0, "0-7"),
        (1, "8-15"),
        (2, "16-23"),
        (3, "24-31"),
        (4, "32-39"),
        (5, "40-47"),
        (6, "48-55"),
        (7, "56-63"),
    ],
    online: "0-63",
    ..PLAIN
};

const MACHINES: [Machine; 11] = [
    EPYC_GUEST,
    XEON_ONE_CORE,
    ITANIUM,
    XEON_PARTLY_OFFLINE,
    CORE_I7_1370P,
    NVIDIA_GB10,
    XEON_E5_2680_V3,
    XEON_SILVER_4108,
    POWER9,
    XEON_E7_4870,
    OPTERON_6276,
];

fn list(text: &str) -> Vec<usize> {
    let number = |text: &str| text.parse::<usize>().unwrap();
    let expand = |part: &str| {
        let (range, step) = part.split_once(':').unwrap_or((part, "1"));
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        (number(first)..=number(last)).step_by(number(step))
    };
    text.split(',').flat_map(expand).collect()
}

fn look_up(table: &[(usize, &str)], cpu: usize) -> Option<usize> {
    let row = table.iter().find(|(_, cpus)| list(cpus).contains(&cpu));
    row.map(|(value, _)| *value)
}

impl Machine {
    /// Its `thread_siblings_list`, which also names the core.
    fn core_of(&self, cpu: usize) -> String {
        let mut cores = self.siblings.split_whitespace();
        let core = cores.find(|threads| list(threads).contains(&cpu));
        core.map_or(cpu.to_string(), String::from)
    }

    /// The CPUs that a process may run on, as it reads them. No affinity mask holds an offline one.
    fn read(&self) -> Vec<Cpu> {
        let sysfs = tempfile::tempdir().unwrap();
        let read = |id| {
            let directory = sysfs.path().join(format!("cpu{id}"));
            let write = |file, text| fs::write(directory.join(file), format!("{text}\n")).unwrap();
            fs::create_dir_all(directory.join("topology")).unwrap();
            write("topology/thread_siblings_list", self.core_of(id));
            if let Some(capacity) = look_up(self.capacities, id) {
                write("cpu_capacity", capacity.to_string());
            }
            if let Some(node) = look_up(self.nodes, id) {
                let link = directory.join(format!("node{node}"));
                std::os::unix::fs::symlink(format!("../../node/node{node}"), link).unwrap();
            }
            topology::read(sysfs.path(), id)
        };
        list(self.online).into_iter().map(read).collect()
    }

    fn auto(&self, limit: usize) -> String {
        CoreMap::place(&self.read(), limit).to_string()
    }
}

/// Checks the map of every machine under every cgroup limit.
fn every_map(holds: impl Fn(&Machine, usize, &CoreMap) -> bool) {
    for machine in &MACHINES {
        let cpus = machine.read();
        for limit in 1..=cpus.len() {
            let map = CoreMap::place(&cpus, limit);
            let name = machine.name;
            assert!(holds(machine, limit, &map), "{name}, {limit} CPUs: {map}");
        }
    }
}

#[test]
fn a_map_reads_back_and_keeps_to_the_limit_and_the_online_cpus() {
    every_map(|machine, limit, map| {
        let online = BTreeSet::from_iter(list(machine.online));
        CoreMap::parse(&map.to_string()).is_ok_and(|it| it.to_string() == map.to_string())
            && map.cpus().len() <= limit
            && map.cpus().is_subset(&online)
    });
}

#[test]
fn agreement_has_a_core_to_itself_from_eight_cpus_on() {
    every_map(|machine, limit, map| {
        let core = list(&machine.core_of(map.agreement));
        let mut others = map.network.iter().chain(&map.verify).chain([&map.storage]);
        list(machine.online).len() < 8 || limit < 4 || !others.any(|cpu| core.contains(cpu))
    });
}

#[test]
fn no_core_runs_two_threads_while_another_of_its_node_is_idle() {
    every_map(|machine, _, map| {
        let (used, node_of) = (map.cpus(), |cpu| look_up(machine.nodes, cpu));
        let busy = |cpu| {
            let threads = list(&machine.core_of(cpu));
            threads.iter().filter(|cpu| used.contains(cpu)).count()
        };
        let idle = list(machine.online)
            .into_iter()
            .filter(|&cpu| busy(cpu) == 0);
        let roomy = BTreeSet::from_iter(idle.map(node_of));
        used.iter()
            .all(|&cpu| busy(cpu) == 1 || !roomy.contains(&node_of(cpu)))
    });
}

#[test]
fn at_most_one_node_is_partly_used() {
    every_map(|machine, _, map| {
        let (used, node_of) = (map.cpus(), |cpu| look_up(machine.nodes, cpu));
        let spared = list(&machine.core_of(map.agreement));
        let mut idle = list(machine.online);
        idle.retain(|cpu| !used.contains(cpu) && !spared.contains(cpu));
        let roomy = BTreeSet::from_iter(idle.into_iter().map(node_of));
        let entered = BTreeSet::from_iter(used.into_iter().map(node_of));
        entered.intersection(&roomy).count() <= 1
    });
}

#[test]
fn agreement_gets_the_fastest_core_and_slow_ones_come_last() {
    assert_eq!(
        NVIDIA_GB10.auto(8),
        "network=5-7,18,verify=16-17,agreement=19,storage=15"
    );
}

#[test]
fn the_whole_machines_get_these_maps() {
    for (machine, map) in [
        (EPYC_GUEST, "network=0,verify=1,agreement=1,storage=1"),
        (XEON_ONE_CORE, "network=0,verify=1,agreement=1,storage=1"),
        (ITANIUM, "network=3,5-7,verify=4,agreement=0,storage=2"),
        (
            XEON_PARTLY_OFFLINE,
            "network=7,9-12,15,verify=3-4,6,agreement=0,storage=1",
        ),
        (
            CORE_I7_1370P,
            "network=3,5,7,9,11,13-19,verify=4,6,8,10,12,agreement=0,storage=2",
        ),
        (
            NVIDIA_GB10,
            "network=0-4,8-14,verify=5-7,16-18,agreement=19,storage=15",
        ),
        (
            XEON_E5_2680_V3,
            "network=5,7,9,11,13,15,17-20,verify=8,10,12,14,16,agreement=4,storage=6",
        ),
        (
            XEON_SILVER_4108,
            "network=8-15,19-26,verify=2-7,17-18,agreement=0,storage=1",
        ),
        (
            POWER9,
            "network=7,11,15,88-94,96-98,100-102,verify=5-6,8-10,12-14,agreement=0,storage=4",
        ),
        (
            XEON_E7_4870,
            "network=1-2,5-6,9-10,13-14,17-18,21-22,25,29,33,37,verify=8,12,16,20,24,28,32,36,agreement=0,storage=4",
        ),
        (
            OPTERON_6276,
            "network=9,11,13-24,26,28,verify=3-8,10,12,agreement=0,storage=2",
        ),
    ] {
        assert_eq!(machine.auto(usize::MAX), map, "{}", machine.name);
    }
}
