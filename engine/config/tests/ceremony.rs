//! The key ceremony when steps are repeated and files are copied badly.

use std::fs;

use alea_config::{Cluster, Deal, ceremony};
use alea_wire::{MemberId, Version};
use tempfile::TempDir;

const ME: MemberId = MemberId(0);

fn choices() -> Deal {
    let mut choices = Deal::default();
    choices.replicas = 2;
    choices
}

/// Participant 0's directory, with both hello files and participant 1's deal file.
fn before_dealing() -> TempDir {
    let rooms = [(); 2].map(|()| TempDir::new().unwrap());
    let [ours, theirs] = rooms.each_ref().map(TempDir::path);
    let hello = ceremony::start(ours, ME, &choices()).unwrap();
    fs::copy(hello, theirs.join("hello-0.toml")).unwrap();
    let hello = ceremony::start(theirs, MemberId(1), &choices()).unwrap();
    fs::copy(hello, ours.join("hello-1.toml")).unwrap();
    let deal = ceremony::deal(theirs, MemberId(1)).unwrap();
    fs::copy(deal, ours.join("deal-1.toml")).unwrap();
    let [ours, _] = rooms;
    ours
}

#[test]
fn a_ceremony_makes_the_latest_version_unless_an_earlier_release_began_it() {
    for version in [Version::LATEST, Version::One] {
        let room = TempDir::new().unwrap();
        let (room, mut today) = (room.path(), Deal::default());
        today.replicas = 1;
        let mut at_first = today.clone();
        at_first.version = version;
        ceremony::start(room, ME, &at_first).unwrap();
        ceremony::start(room, ME, &today).unwrap();
        ceremony::deal(room, ME).unwrap();
        assert_eq!(ceremony::finish(room, ME).unwrap().version, version);
        assert_eq!(
            Cluster::load(room.join("cluster.toml")).unwrap().version,
            version
        );
    }
}

#[test]
fn each_step_repeats_its_result() {
    let room = before_dealing();
    let room = room.path();
    let steps = || {
        let hello = fs::read(ceremony::start(room, ME, &choices()).unwrap()).unwrap();
        (hello, fs::read(ceremony::deal(room, ME).unwrap()).unwrap())
    };
    let files = steps();
    assert_eq!(steps(), files);
    let cluster = ceremony::finish(room, ME).unwrap();
    assert_eq!(steps(), files);
    assert_eq!(ceremony::finish(room, ME).unwrap(), cluster);

    let changes: [fn(&mut Deal); 2] = [
        |deal| deal.window = 64,
        |deal| deal.retention_bytes = 1 << 40,
    ];
    for change in changes {
        let mut other = choices();
        change(&mut other);
        let error = ceremony::start(room, ME, &other).unwrap_err().to_string();
        assert!(error.contains("other choices"), "{error}");
    }
}

#[test]
fn a_deal_is_not_repeated_for_other_participants() {
    let (room, other) = (before_dealing(), before_dealing());
    ceremony::deal(room.path(), ME).unwrap();
    let [from, to] = [&other, &room].map(|room| room.path().join("hello-1.toml"));
    fs::copy(from, to).unwrap();
    let error = ceremony::deal(room.path(), ME).unwrap_err().to_string();
    assert!(error.contains("deal again"), "{error}");
}

#[test]
fn a_file_cut_anywhere_is_to_be_copied_again() {
    let room = before_dealing();
    ceremony::deal(room.path(), ME).unwrap();
    for name in ["hello-1.toml", "deal-1.toml"] {
        let path = room.path().join(name);
        let whole = fs::read_to_string(&path).unwrap();
        for length in 0..whole.trim_end().len() {
            fs::write(&path, &whole[..length]).unwrap();
            let error = ceremony::finish(room.path(), ME).unwrap_err().to_string();
            let words = [name, "only in part", "again from participant 1"];
            assert!(words.iter().all(|word| error.contains(word)), "{error}");
        }
        fs::write(&path, whole).unwrap();
    }
    ceremony::finish(room.path(), ME).unwrap();
}
