//! An application's state outlasts restarts, pruning and changes of members.

use super::{Cluster, Hasher, all_reach, eventually, submit};
use alea_config::{Deal, ReplicaConfig, learner};
use alea_engine::{Builder, Replica};
use alea_wire::client::Outcome;
use alea_wire::membership::{Change, Contact, MemberId};
use futures_lite::future::block_on;

fn oldest(replica: &Replica) -> u64 {
    block_on(replica.handle().status()).unwrap().oldest
}

/// Submits until these replicas have pruned past `position`. Returns the end of the log.
fn prune_past(position: u64, replicas: &[Replica]) -> u64 {
    let mut last = Outcome::Rejected;
    eventually("they prune", || {
        last = submit(&replicas[0].handle(), &[1; 30_000]);
        replicas.iter().all(|it| oldest(it) > position)
    });
    let Outcome::Ordered { position } = last else {
        panic!("{last:?}");
    };
    position + 1
}

/// Makes the files of the replica that is to get `id`.
fn learner(cluster: &Cluster, id: u16) -> (ReplicaConfig, Contact) {
    let (home, first) = (
        cluster.directory.path().join(format!("new-{id}")),
        cluster.config(0).cluster,
    );
    let mut choices = Deal::default();
    choices.base_port = cluster.base_port + 3 * id;
    let config = ReplicaConfig::load(learner::write(&home, &first, &choices).unwrap()).unwrap();
    alea_engine::create_data_directory(&config).unwrap();
    (
        config,
        learner::load(&home.join("member.toml"), &first).unwrap(),
    )
}

fn start(config: &ReplicaConfig, application: &Hasher) -> Replica {
    let builder = Builder::new(config.clone()).application(application.clone());
    builder.start().unwrap()
}

#[test]
fn a_check_and_an_applications_own_both_apply_in_either_order() {
    let cluster = Cluster::new(1, |_| {});
    let is_signed = |transaction: &[u8]| transaction != b"unsigned";
    let orders: [&dyn Fn(Builder) -> Builder; 2] = [
        &|builder| builder.check(is_signed).application(Hasher::default()),
        &|builder| builder.application(Hasher::default()).check(is_signed),
    ];
    for (position, order) in (0..).zip(orders) {
        let replica = order(Builder::new(cluster.config(0))).start().unwrap();
        let outcomes =
            ["unsigned", "invalid", "good"].map(|it| submit(&replica.handle(), it.as_bytes()));
        let ordered = Outcome::Ordered { position };
        assert_eq!(outcomes, [Outcome::Rejected, Outcome::Rejected, ordered]);
    }
}

#[test]
fn state_in_memory_is_back_after_all_replicas_restart_on_pruned_logs() {
    let cluster = Cluster::new(4, |deal| deal.retention_bytes = 256 << 10);
    let (mut before, mut replicas) = cluster.start_all();
    for _ in 0..2 {
        let end = prune_past(before[0].state().applied, &replicas);
        all_reach(&before, end);
        drop(replicas);
        let state = before.swap_remove(0);
        (before, replicas) = cluster.start_all();
        all_reach(&[&before[..], &[state]].concat(), end);
    }
}

#[test]
fn a_saved_snapshot_that_is_damaged_is_replaced_by_the_peers() {
    let cluster = Cluster::new(4, |deal| deal.retention_bytes = 256 << 10);
    let (mut applications, mut replicas) = cluster.start_all();
    let end = prune_past(0, &replicas);
    replicas.pop();
    let files = std::fs::read_dir(cluster.config(3).data).unwrap();
    let mut paths = files.map(|file| file.unwrap().path());
    let saved = paths.find(|it| it.extension().is_some_and(|kind| kind == "saved"));
    std::fs::write(saved.unwrap(), [7; 64]).unwrap();
    applications[3] = Hasher::default();
    let _replica = cluster.start(3, &applications[3]);
    all_reach(&applications, end);
}

/// D replaces A. C and D are ready, and then away for longer than retention. Z is ready last, and
/// falls silent. So of the new members only B has the state.
#[test]
fn members_that_missed_the_end_of_an_epoch_get_the_state_with_the_help_of_the_outgoing_member() {
    let cluster = Cluster::new(4, |deal| deal.retention_bytes = 256 << 10);
    let (mut applications, mut replicas) = cluster.start_all();
    let ((config, contact), d) = (learner(&cluster, 4), Hasher::default());
    let start_d = || start(&config, &d);
    let learner = start_d();

    let z = applications.pop().unwrap();
    let dawdling = z.gate.lock().unwrap();
    submit(&replicas[0].handle(), b"that Z waits for");
    let change = Change {
        add: vec![contact],
        remove: vec![MemberId(0)],
        ..Change::default()
    };
    (0..3).for_each(|id| cluster.vote(id, &change));
    eventually("only Z is awaited", || cluster.awaited() == [MemberId(3)]);
    drop((learner, replicas.remove(2)));
    let end = prune_past(20, &replicas[..2]);

    drop(dawdling);
    eventually("the epoch ends", || {
        replicas[1].handle().cluster().epoch() == 1
    });
    replicas.pop();
    let outgoing = replicas.remove(0);
    replicas.extend([cluster.start(2, &applications[2]), start_d()]);
    applications[0] = d.clone();
    let next = submit(&replicas[0].handle(), b"in the new epoch");
    assert_eq!(next, Outcome::Ordered { position: end });
    all_reach(&applications, end + 1);
    outgoing.wait().unwrap();
}

/// The founder alone has the state, where the new epoch would take two to vouch for it.
#[test]
fn members_that_missed_the_end_of_an_epoch_get_the_state_when_the_cluster_has_grown() {
    let cluster = Cluster::new(1, |deal| deal.retention_bytes = 256 << 10);
    let (mut applications, founder) = cluster.start_all();
    let (configs, add): (Vec<_>, _) = (1..4).map(|id| learner(&cluster, id)).unzip();
    applications.resize_with(4, Hasher::default);
    let z = applications.pop().unwrap();
    let start_two = || [0, 1].map(|at| start(&configs[at], &applications[at + 1]));
    let (two, third) = (start_two(), start(&configs[2], &z));

    let dawdling = z.gate.lock().unwrap();
    submit(&founder[0].handle(), b"that Z waits for");
    cluster.vote(
        0,
        &Change {
            add,
            ..Change::default()
        },
    );
    eventually("only Z is awaited", || cluster.awaited() == [MemberId(3)]);
    drop(two);
    let end = prune_past(20, &founder);
    drop(dawdling);
    eventually("the epoch ends", || {
        founder[0].handle().cluster().epoch() == 1
    });
    drop(third);

    // A request waits already, so the log moves as soon as a quorum votes.
    let handle = founder[0].handle();
    let next = std::thread::spawn(move || submit(&handle, b"in the new epoch"));
    let _two = start_two();
    all_reach(&applications, end + 1);
    assert_eq!(next.join().unwrap(), Outcome::Ordered { position: end });
}
